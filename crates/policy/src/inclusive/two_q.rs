//! 2Q (Johnson and Shasha, VLDB 1994), with Ain a quarter of the cache and Aout half.

use super::Replacer;
use crate::books::{Directory, Ghosts, Queues};
use crate::{BlockId, Seat, Slot};

/// Ain, a FIFO.
const NEW: usize = 0;
/// Am, an LRU stack of the blocks that came back after they left Ain.
const MAIN: usize = 1;

pub struct TwoQ {
    new_blocks: u32,
    /// Aout.
    ghosts: Ghosts,
}

impl TwoQ {
    fn evict(&mut self, queues: &mut Queues, blocks: &Directory) -> Option<Slot> {
        if queues.len(NEW) <= self.new_blocks {
            return queues.pop(MAIN);
        }
        let slot = queues.pop(NEW)?;
        self.ghosts.push(blocks.block(slot), ());
        Some(slot)
    }
}

impl Replacer for TwoQ {
    const QUEUES: usize = 2;

    fn new(seat: Seat) -> Self {
        Self {
            new_blocks: seat.capacity / 4,
            ghosts: Ghosts::new(seat, seat.capacity / 2),
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        if queues.home(slot) == MAIN {
            queues.requeue(MAIN, slot);
        }
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let queue = self.ghosts.take(new).map_or(NEW, |()| MAIN);
        let slot = free.or_else(|| self.evict(queues, blocks))?;
        queues.push(queue, slot);
        Some(slot)
    }
}
