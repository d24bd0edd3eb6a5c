//! A level's slots, each in one of a few queues that run from cold to hot.

use super::{Links, List, PerSlot, check};
use crate::{Seat, Slot};

pub struct Queues {
    links: Links,
    lists: Vec<List>,
    homes: PerSlot<u8>,
}

impl Queues {
    pub fn new(queues: usize, seat: Seat) -> Self {
        Self {
            links: Links::with_capacity(seat.reserved(seat.capacity)),
            lists: vec![List::default(); queues],
            homes: PerSlot::new(seat),
        }
    }

    pub fn len(&self, queue: usize) -> u32 {
        self.lists[queue].len()
    }

    pub fn home(&self, slot: Slot) -> usize {
        self.homes[slot].into()
    }

    pub fn coldest(&self, queue: usize) -> Option<Slot> {
        self.lists[queue].coldest().map(Slot)
    }

    pub fn hottest(&self, queue: usize) -> Option<Slot> {
        self.lists[queue].hottest().map(Slot)
    }

    #[inline(always)]
    pub fn pop(&mut self, queue: usize) -> Option<Slot> {
        let slot = self.coldest(queue)?;
        self.links.remove(&mut self.lists[queue], slot.0);
        Some(slot)
    }

    /// Adds a slot that is in no queue, at the hot end.
    #[inline(always)]
    pub fn push(&mut self, queue: usize, slot: Slot) {
        self.homes[slot] = queue as u8;
        self.links.push_hot(&mut self.lists[queue], slot.0);
    }

    /// Moves a slot from wherever it is to a queue's hot end.
    pub fn requeue(&mut self, queue: usize, slot: Slot) {
        self.remove(slot);
        self.push(queue, slot);
    }

    /// Moves a slot from wherever it is to a queue's cold end.
    pub fn make_coldest(&mut self, queue: usize, slot: Slot) {
        self.remove(slot);
        self.homes[slot] = queue as u8;
        self.links.push_cold(&mut self.lists[queue], slot.0);
    }

    pub fn validate(&self, blocks: u32) -> Result<(), String> {
        for (queue, list) in self.lists.iter().enumerate() {
            self.links.validate(list)?;
            let at_home = |slot: u32| self.home(Slot(slot)) == queue;
            check(self.links.iter(list).all(at_home), "a slot knows its queue")?;
        }
        let queued: u32 = self.lists.iter().map(List::len).sum();
        check(queued == blocks, "each block is in one queue")
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) {
        let home = self.home(slot);
        self.links.remove(&mut self.lists[home], slot.0);
    }
}
