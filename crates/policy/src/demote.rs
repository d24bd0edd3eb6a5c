//! DEMOTE (Wong and Wilkes, "My cache or yours?", USENIX 2002): demoted blocks enter at the hot
//! end, and blocks that went to a level above are the next to be discarded.
//!
//! Departures. A block that a READ missed is not kept at the cold end, since it would have to be
//! sent here only to be discarded first. A READ-SAVE, which the paper lacks, counts as a READ
//! followed at once by a DEMOTE.

use crate::stack::Stack;
use crate::{
    Arrival, ClientId, Evicted, Lookup, PartitionSummary, Placement, Policy, RangeId, ReadMode,
    Request, Stored, Wants,
};

pub struct Demote {
    stack: Stack,
    /// By slot: the block went up or was overwritten, so no level below needs it.
    spent: Vec<bool>,
}

impl Demote {
    pub fn new(capacity: u32) -> Self {
        Self {
            stack: Stack::new(capacity),
            spent: vec![false; capacity as usize],
        }
    }
}

impl Policy for Demote {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let keep = mode == ReadMode::ReadSave;
        let Some(slot) = self.stack.hit(request) else {
            return Lookup::Miss { wanted: keep };
        };
        if keep {
            self.stack.make_hottest(slot);
        } else {
            self.stack.make_coldest(slot);
        }
        self.spent[slot.index()] = !keep;
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Fill(ReadMode::Read) {
            return Stored::Refused;
        }
        if let Some(slot) = self.stack.directory.visit(request) {
            self.stack.make_hottest(slot);
            self.spent[slot.index()] = false;
            return Stored::Present;
        }
        let victim = self.stack.victim().filter(|slot| !self.spent[slot.index()]);
        let demote = victim.map(|slot| Evicted {
            block: self.stack.directory.block(slot),
            client: self.stack.directory.owner(slot),
            range: RangeId::UNHINTED,
        });
        let Some(slot) = self.stack.push(request) else {
            return Stored::Refused;
        };
        self.spent[slot.index()] = false;
        Stored::Placed { slot, demote }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.stack.retire(request) {
            self.spent[slot.index()] = true;
        }
    }

    fn placement(&self, client: ClientId) -> Placement {
        let wants = Wants {
            demotes: true,
            reads: false,
            scans: true,
        };
        self.stack.placement(client, wants)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.stack.partitions()
    }

    fn occupied(&self) -> u32 {
        self.stack.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.stack.validate()
    }
}
