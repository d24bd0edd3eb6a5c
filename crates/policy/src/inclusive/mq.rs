//! Multi-Queue (Zhou, Philbin and Li, USENIX 2001): an LRU queue for each power of two of
//! frequency.
//!
//! Departure: the lifetime is fixed, and does not follow the workload's reuse distances.

use super::Replacer;
use crate::books::{Directory, Ghosts, PerSlot, Queues};
use crate::{BlockId, Seat, Slot};

/// A queue's coldest block drops a queue once it has gone unused for this many requests.
const LIFETIME: u64 = 10_000;
const GHOSTS_PER_BLOCK: u32 = 4;

#[derive(Clone, Copy, Default)]
struct Use {
    frequency: u32,
    expires: u64,
}

pub struct Mq {
    uses: PerSlot<Use>,
    /// Qout, with each block's frequency.
    pub ghosts: Ghosts<u32>,
    now: u64,
}

impl Mq {
    pub fn frequency(&self, slot: Slot) -> u32 {
        self.uses[slot].frequency
    }

    /// Counts a request, and puts a slot that is in no queue in the one that it has earned.
    pub fn enqueue(&mut self, queues: &mut Queues, slot: Slot, frequency: u32) {
        self.now += 1;
        let expires = self.now + LIFETIME;
        self.uses[slot] = Use { frequency, expires };
        let queue = frequency.max(1).ilog2() as usize;
        queues.push(queue.min(Self::QUEUES - 1), slot);
        self.expire(queues);
    }

    /// Takes the coldest slot of the lowest queue.
    pub fn pop(queues: &mut Queues) -> Option<Slot> {
        (0..Self::QUEUES).find_map(|queue| queues.pop(queue))
    }

    fn expire(&mut self, queues: &mut Queues) {
        for queue in 1..Self::QUEUES {
            if let Some(slot) = queues.coldest(queue)
                && self.uses[slot].expires < self.now
            {
                self.uses[slot].expires = self.now + LIFETIME;
                queues.requeue(queue - 1, slot);
            }
        }
    }
}

impl Replacer for Mq {
    const QUEUES: usize = 8;

    fn new(seat: Seat) -> Self {
        Self {
            uses: PerSlot::new(seat),
            ghosts: Ghosts::new(seat, seat.capacity.saturating_mul(GHOSTS_PER_BLOCK)),
            now: 0,
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.remove(slot);
        self.enqueue(queues, slot, self.frequency(slot).saturating_add(1));
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let slot = free.or_else(|| {
            let slot = Self::pop(queues)?;
            self.ghosts.push(blocks.block(slot), self.frequency(slot));
            Some(slot)
        })?;
        let earlier = self.ghosts.take(new).unwrap_or(0);
        self.enqueue(queues, slot, earlier.saturating_add(1));
        Some(slot)
    }
}
