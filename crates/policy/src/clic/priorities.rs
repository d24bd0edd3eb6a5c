//! The cached blocks, by the priority of their hint sets and then by age (section 4).

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{HintSet, Reference};
use crate::books::{Links, List, PerSlot, check};
use crate::{Seat, Slot};

/// A priority that has decayed below this is 0. It stands for one read in 10¹⁵ requests.
const NEGLIGIBLE: f64 = 1e-15;

/// A hint set's priority, as bits that order as it does, and the sequence number of its oldest block.
type Rank = (u64, u64, HintSet);

pub struct Priorities {
    /// Pr(H), where it is above 0.
    priorities: HashMap<HintSet, f64>,
    /// The blocks of each hint set that has any, oldest first.
    blocks: HashMap<HintSet, List>,
    /// The same hint sets, lowest first.
    ranks: BTreeSet<Rank>,
    /// Overwritten blocks.
    spent: List,
    links: Links,
    /// `None` for a spent block.
    references: PerSlot<Option<Reference>>,
}

impl Priorities {
    pub fn new(seat: Seat) -> Self {
        Self {
            priorities: HashMap::default(),
            blocks: HashMap::default(),
            ranks: BTreeSet::new(),
            spent: List::default(),
            links: Links::with_capacity(seat.reserved(seat.capacity)),
            references: PerSlot::new(seat),
        }
    }

    /// The least valuable block, if one with these hints is worth more.
    pub fn victim_for(&self, hints: HintSet) -> Option<Slot> {
        let outranked = || {
            let (priority, _, lowest) = self.ranks.first()?;
            self.blocks[lowest]
                .coldest()
                .filter(|_| self.priority(hints) > *priority)
        };
        self.spent.coldest().or_else(outranked).map(Slot)
    }

    pub fn insert(&mut self, slot: Slot, reference: Reference) {
        self.references[slot] = Some(reference);
        let list = self.blocks.entry(reference.hints).or_default();
        self.links.push_hot(list, slot.0);
        if list.len() == 1 {
            self.ranks.extend(self.rank(reference.hints));
        }
    }

    /// Returns the block's last request, unless it was spent.
    pub fn remove(&mut self, slot: Slot) -> Option<Reference> {
        let Some(reference @ Reference { hints, sequence }) = self.references[slot] else {
            self.links.remove(&mut self.spent, slot.0);
            return None;
        };
        let list = self.blocks.get_mut(&hints)?;
        let was_oldest = list.coldest() == Some(slot.0);
        self.links.remove(list, slot.0);
        if list.len() == 0 {
            self.blocks.remove(&hints);
        }
        if was_oldest {
            self.ranks.remove(&(self.priority(hints), sequence, hints));
            self.ranks.extend(self.rank(hints));
        }
        Some(reference)
    }

    pub fn spend(&mut self, slot: Slot) {
        self.remove(slot);
        self.references[slot] = None;
        self.links.push_hot(&mut self.spent, slot.0);
    }

    /// Equation 3.
    pub fn update(&mut self, measured: Vec<(HintSet, f64)>, decay: f64) {
        self.priorities
            .values_mut()
            .for_each(|priority| *priority *= 1.0 - decay);
        for (hints, priority) in measured {
            *self.priorities.entry(hints).or_default() += decay * priority;
        }
        self.priorities.retain(|_, priority| *priority > NEGLIGIBLE);
        self.ranks = self.all_ranks();
    }

    pub fn validate(&self, blocks: u32) -> Result<(), String> {
        let lists = || self.blocks.values().chain([&self.spent]);
        lists().try_for_each(|list| self.links.validate(list))?;
        check(
            lists().map(List::len).sum::<u32>() == blocks,
            "each block is on one list",
        )?;
        check(self.ranks == self.all_ranks(), "the hint sets are ranked")
    }

    fn priority(&self, hints: HintSet) -> u64 {
        self.priorities
            .get(&hints)
            .map_or(0, |priority| priority.to_bits())
    }

    fn rank(&self, hints: HintSet) -> Option<Rank> {
        let oldest = self.references[Slot(self.blocks.get(&hints)?.coldest()?)]?;
        Some((self.priority(hints), oldest.sequence, hints))
    }

    fn all_ranks(&self) -> BTreeSet<Rank> {
        self.blocks
            .keys()
            .filter_map(|&hints| self.rank(hints))
            .collect()
    }
}
