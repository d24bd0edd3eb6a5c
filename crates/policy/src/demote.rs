//! DEMOTE (Wong and Wilkes, "My cache or yours?", USENIX 2002): demoted blocks enter at the hot
//! end, and blocks that went to a level above are the next to be discarded.
//!
//! Departures. A block that a READ missed is not kept at the cold end, since it would have to be
//! sent here only to be discarded first. A READ-SAVE, which the paper lacks, counts as a READ
//! followed at once by a DEMOTE.

use crate::queues::Queues;
use crate::residents::Residents;
use crate::{
    Arrival, ClientId, Evicted, Lookup, PartitionSummary, Placement, Policy, RangeId, ReadMode,
    Request, Stored, Wants,
};

pub struct Demote {
    residents: Residents,
    stack: Queues,
    /// By slot: the block went up or was overwritten, so no level below needs it.
    spent: Vec<bool>,
}

impl Demote {
    pub fn new(capacity: u32) -> Self {
        Self {
            residents: Residents::new(capacity),
            stack: Queues::new(1, capacity),
            spent: vec![false; capacity as usize],
        }
    }
}

impl Policy for Demote {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let keep = mode == ReadMode::ReadSave;
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: keep };
        };
        if keep {
            self.stack.requeue(0, slot);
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
        if let Some(slot) = self.residents.directory.visit(request) {
            self.stack.requeue(0, slot);
            self.spent[slot.index()] = false;
            return Stored::Present;
        }
        let blocks = &self.residents.directory;
        let victim = match blocks.unused_slot() {
            Some(_) => None,
            None if blocks.len() == 0 => return Stored::Refused,
            None => self.stack.pop(0),
        };
        let unspent = victim.filter(|slot| !self.spent[slot.index()]);
        let demote = unspent.map(|slot| Evicted {
            block: blocks.block(slot),
            client: blocks.owner(slot),
            range: RangeId::UNHINTED,
        });
        let slot = self.residents.insert(request, victim);
        self.stack.push(0, slot);
        self.spent[slot.index()] = false;
        Stored::Placed { slot, demote }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.stack.make_coldest(slot);
            self.spent[slot.index()] = true;
        }
    }

    fn placement(&self, client: ClientId) -> Placement {
        let wants = Wants {
            demotes: true,
            reads: false,
            scans: true,
        };
        self.residents.placement(client, wants)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.residents.partitions()
    }

    fn occupied(&self) -> u32 {
        self.residents.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.stack.validate(self.occupied())
    }
}
