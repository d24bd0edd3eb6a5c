//! Multi-Queue (Zhou, Philbin and Li, USENIX 2001): an LRU queue for each power of two of
//! frequency.
//!
//! Departure: the lifetime is fixed, and does not follow the workload's reuse distances.

use super::Replacer;
use crate::directory::Directory;
use crate::ghosts::Ghosts;
use crate::queues::Queues;
use crate::{BlockId, Slot};

/// A queue's coldest block drops a queue once it has gone unused for this many requests.
const LIFETIME: u64 = 10_000;
const GHOSTS_PER_BLOCK: u32 = 4;

#[derive(Clone, Copy, Default)]
struct Use {
    frequency: u32,
    expires: u64,
}

pub struct Mq {
    /// By slot.
    uses: Vec<Use>,
    /// Qout, with each block's frequency.
    ghosts: Ghosts<u32>,
    now: u64,
}

impl Mq {
    /// Counts a request for a block, and returns the queue that it has earned.
    fn count(&mut self, slot: Slot, earlier: u32) -> usize {
        self.now += 1;
        let (frequency, expires) = (earlier.saturating_add(1), self.now + LIFETIME);
        self.uses[slot.index()] = Use { frequency, expires };
        (frequency.ilog2() as usize).min(Self::QUEUES - 1)
    }

    fn expire(&mut self, queues: &mut Queues) {
        for queue in 1..Self::QUEUES {
            if let Some(slot) = queues.coldest(queue)
                && self.uses[slot.index()].expires < self.now
            {
                self.uses[slot.index()].expires = self.now + LIFETIME;
                queues.requeue(queue - 1, slot);
            }
        }
    }

    fn evict(&mut self, queues: &mut Queues, blocks: &Directory) -> Option<Slot> {
        let slot = (0..Self::QUEUES).find_map(|queue| queues.pop(queue))?;
        let frequency = self.uses[slot.index()].frequency;
        self.ghosts.push(blocks.block(slot), frequency);
        Some(slot)
    }
}

impl Replacer for Mq {
    const QUEUES: usize = 8;

    fn new(capacity: u32) -> Self {
        Self {
            uses: vec![Use::default(); capacity as usize],
            ghosts: Ghosts::new(capacity.saturating_mul(GHOSTS_PER_BLOCK)),
            now: 0,
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(self.count(slot, self.uses[slot.index()].frequency), slot);
        self.expire(queues);
    }

    fn admit(&mut self, queues: &mut Queues, blocks: &Directory, new: BlockId) -> Option<Slot> {
        let slot = blocks
            .unused_slot()
            .or_else(|| self.evict(queues, blocks))?;
        let earlier = self.ghosts.take(new).unwrap_or(0);
        queues.push(self.count(slot, earlier), slot);
        self.expire(queues);
        Some(slot)
    }

    fn retire(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(0, slot);
    }
}
