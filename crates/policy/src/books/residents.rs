//! The blocks of a level that has no partitions, and who stored them.

use super::{Directory, PerSlot, check, grown};
use crate::{
    ClientId, Evicted, PartitionSummary, Placement, RangeId, Replacement, Request, Seat, Slot,
    Stored, Wants,
};

/// The methods of [`crate::Policy`] that only look at a level's `residents`.
macro_rules! summaries {
    ($($residents:ident).+, $wants:expr) => {
        fn placement(&self, client: $crate::ClientId) -> $crate::Placement {
            self.$($residents).+.placement(client, $wants)
        }

        fn partitions(&self) -> Vec<$crate::PartitionSummary> {
            self.$($residents).+.partitions()
        }

        fn occupied(&self) -> u32 {
            self.$($residents).+.directory.len()
        }
    };
}
pub(crate) use summaries;

pub struct Residents {
    pub directory: Directory,
    /// Only a demotion needs them.
    ranges: Option<PerSlot<RangeId>>,
    /// Blocks by the client that stored them.
    held: Vec<u32>,
    hits: u64,
}

impl Residents {
    pub fn new(seat: Seat) -> Self {
        Self {
            directory: Directory::new(seat),
            ranges: seat.may_demote.then(|| PerSlot::new(seat)),
            held: Vec::new(),
            hits: 0,
        }
    }

    /// Looks the block up for a read, which counts as a hit.
    #[inline(always)]
    pub fn hit(&mut self, request: Request) -> Option<Slot> {
        self.directory.visit(request).inspect(|_| self.hits += 1)
    }

    /// The block in a slot, if it has one.
    #[inline(always)]
    pub fn get(&self, slot: Slot) -> Option<Evicted> {
        let blocks = &self.directory;
        let range = || {
            self.ranges
                .as_ref()
                .map_or(RangeId::UNHINTED, |ranges| ranges[slot])
        };
        (slot.0 < blocks.len())
            .then(|| Request::new(blocks.block(slot), blocks.owner(slot), range()))
    }

    /// Puts an absent block in the directory's unused slot or in a victim's. If `demote`, the
    /// victim is worth sending down.
    #[inline(always)]
    pub fn place(&mut self, request: Request, slot: Slot, demote: bool) -> Stored {
        let victim = self.get(slot);
        if let Some(victim) = victim {
            self.held[victim.client.index()] -= 1;
        }
        *grown(&mut self.held, request.client.index()) += 1;
        self.directory.insert(request, victim.map(|_| slot));
        if let Some(ranges) = &mut self.ranges {
            ranges[slot] = request.range;
        }
        let demote = victim.filter(|_| demote && self.ranges.is_some());
        Stored::Placed { slot, demote }
    }

    /// Drops a block, and moves the one in the last slot to its place.
    pub fn remove(&mut self, slot: Slot) {
        self.held[self.directory.owner(slot).index()] -= 1;
        self.directory.remove(slot);
        if let Some(ranges) = &mut self.ranges {
            ranges[slot] = ranges[Slot(self.directory.len())];
        }
    }

    /// Finds an overwritten block, unless another client may still want it.
    pub fn retired(&self, request: Request) -> Option<Slot> {
        let slot = self.directory.find(request.block);
        slot.filter(|&slot| self.directory.used_only_by(slot, request.client))
    }

    pub fn held(&self, client: ClientId) -> u32 {
        self.held.get(client.index()).copied().unwrap_or(0)
    }

    pub fn placement(&self, client: ClientId, wants: Wants) -> Placement {
        let held = self.held(client);
        Placement {
            share: held,
            held,
            ranges: Vec::new(),
            others: wants,
        }
    }

    pub fn partitions(&self) -> Vec<PartitionSummary> {
        let clients = self.held.iter().filter(|&&held| held > 0).count() as u32;
        vec![PartitionSummary {
            range: RangeId::UNHINTED,
            blocks: self.directory.len(),
            replacement: Replacement::Lru,
            shared: clients > 1,
            clients,
            hits: self.hits,
        }]
    }

    pub fn validate(&self) -> Result<(), String> {
        self.directory.validate()?;
        let mut held = vec![0; self.held.len()];
        for slot in (0..self.directory.len()).map(Slot) {
            held[self.directory.owner(slot).index()] += 1;
        }
        check(held == self.held, "clients' counts are right")
    }
}
