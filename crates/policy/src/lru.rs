//! Inclusive LRU: the level keeps whatever is read through it, and takes no demotions.

use crate::stack::Stack;
use crate::{
    Arrival, ClientId, Lookup, PartitionSummary, Placement, Policy, ReadMode, Request, Stored,
    Wants,
};

pub struct Lru(Stack);

impl Lru {
    pub fn new(capacity: u32) -> Self {
        Self(Stack::new(capacity))
    }
}

impl Policy for Lru {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        let Some(slot) = self.0.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.0.make_hottest(slot);
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Demote {
            return Stored::Refused;
        }
        if let Some(slot) = self.0.directory.visit(request) {
            self.0.make_hottest(slot);
            return Stored::Present;
        }
        let placed = |slot| Stored::Placed { slot, demote: None };
        self.0.push(request).map_or(Stored::Refused, placed)
    }

    fn retire(&mut self, request: Request) {
        self.0.retire(request);
    }

    fn placement(&self, client: ClientId) -> Placement {
        let wants = Wants {
            demotes: false,
            reads: true,
            scans: true,
        };
        self.0.placement(client, wants)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.0.partitions()
    }

    fn occupied(&self) -> u32 {
        self.0.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.0.validate()
    }
}
