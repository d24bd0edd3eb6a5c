//! A level changes its size or its policy by handing over to a new one. It goes on serving while the new one
//! hears the instances' reports, and then while that is offered its pages.

use mlcache_policy::{Arrival, ReadMode, Slot};
use mlcache_protocol::Offer;

use crate::{Level, Offered};

impl Level {
    /// From now on, it gets the reports too.
    pub fn name_successor(&mut self, mut successor: Level) {
        successor.set_shares(&self.shares);
        self.successor = Some(Box::new(successor));
    }

    /// Offers the successor the pages in some slots, from the `first` on. Returns the next, unless that was all.
    pub fn hand_over(&mut self, first: u32) -> Option<u32> {
        /// The level is locked meanwhile.
        const SLOTS_AT_ONCE: u32 = 64;
        let end = self.capacity().min(first + SLOTS_AT_ONCE);
        let successor = self.successor.as_mut()?;
        for slot in first..end {
            if let Some(resident) = self.arena.get(Slot(slot))
                && !self.policy.is_dead(Slot(slot))
                && let Some(owner) = self.instances.id(resident.owner)
                && let Some(page) = self.arena.pool.page(slot)
            {
                let offer = Offer::new(resident.page, Arrival::Fill(ReadMode::ReadSave), false);
                successor.store(owner, Offered::trusted(&offer, &page), |_, _, _| {});
            }
        }
        (end < self.capacity()).then_some(end)
    }

    /// Becomes its successor, and returns what it was, which takes a while to drop.
    pub fn retire(&mut self) -> Option<Level> {
        let mut successor = *self.successor.take()?;
        (successor.totals, successor.rejected_pages) = (self.totals, self.rejected_pages);
        Some(std::mem::replace(self, successor))
    }
}
