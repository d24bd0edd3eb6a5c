//! Changes the level's capacity in place, keeping its best blocks and what it has learnt.

use super::Mc2Plus;
use super::curve::Ages;
use super::frequency::Frequencies;
use super::watches::Watches;
use crate::{Removal, Slot};

impl Mc2Plus {
    pub(super) fn set_capacity(&mut self, capacity: u32, removed: &mut dyn FnMut(Removal)) {
        while self.residents.directory.len() > capacity {
            removed(self.remove_worst());
        }
        // A larger level keeps blocks that gain less. A price that is too low rises with the next samples, but one
        // that is too high marks every block as spent, and those are not sampled.
        let smaller_by = self.seat.capacity as f32 / capacity.max(self.seat.capacity).max(1) as f32;
        self.victims.price *= smaller_by.powi(4);
        self.seat.capacity = capacity;
        self.residents.directory.set_capacity(capacity);
        // Ages are measured in spans of the capacity. Within these factors the old spans still tell them apart.
        if !(self.ages.capacity / 4..=self.ages.capacity.saturating_mul(2)).contains(&capacity)
            && Ages::new(capacity).capacity != self.ages.capacity
        {
            self.ages = Ages::new(capacity);
            self.watches = Watches::new(capacity);
            self.frequencies = Frequencies::new(self.seat);
            self.classes.start_over(self.ages, &self.ranges);
        }
    }

    /// Slots are numbered without gaps, so the block in the last one moves to the victim's.
    fn remove_worst(&mut self) -> Removal {
        let last = Slot(self.residents.directory.len() - 1);
        // A search for a victim counts as a use, so that a new sample is drawn now and then.
        self.uses += 1;
        let victim = self.victim().map_or(last, |(slot, _)| slot);
        self.assign(victim, None);
        self.buffers[victim] = std::mem::take(&mut self.buffers[last]);
        self.residents.remove(victim);
        self.victims.taken(victim);
        if victim != last {
            self.reconsider(victim);
        }
        self.victims.mark(last, false);
        Removal { victim, last }
    }
}
