//! S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023): a small FIFO filters out the blocks that
//! are read only once, before a main FIFO that gives each block a lap for each hit.

use super::Replacer;
use crate::books::{Directory, Ghosts, PerSlot, Queues};
use crate::{BlockId, Seat, Slot};

const SMALL: usize = 0;
const MAIN: usize = 1;
const HITS_TO_ENTER_MAIN: u8 = 2;
const MOST_LAPS: u8 = 3;

pub struct S3Fifo {
    main_blocks: u32,
    small_blocks: u32,
    hits: PerSlot<u8>,
    ghosts: Ghosts,
}

impl S3Fifo {
    fn evict(&mut self, queues: &mut Queues, blocks: &Directory) -> Option<Slot> {
        if queues.len(MAIN) <= self.main_blocks {
            while let Some(slot) = queues.pop(SMALL) {
                if std::mem::take(&mut self.hits[slot]) < HITS_TO_ENTER_MAIN {
                    self.ghosts.push(blocks.block(slot), ());
                    return Some(slot);
                }
                queues.push(MAIN, slot);
            }
        }
        loop {
            let slot = queues.pop(MAIN)?;
            let hits = &mut self.hits[slot];
            let Some(laps) = hits.checked_sub(1) else {
                return Some(slot);
            };
            *hits = laps;
            queues.push(MAIN, slot);
        }
    }
}

impl Replacer for S3Fifo {
    const QUEUES: usize = 2;

    fn new(seat: Seat) -> Self {
        let small_blocks = seat.capacity / 10;
        let main_blocks = seat.capacity - small_blocks;
        Self {
            main_blocks,
            small_blocks,
            hits: PerSlot::new(seat),
            ghosts: Ghosts::new(seat, main_blocks),
        }
    }

    fn hit(&mut self, _queues: &mut Queues, slot: Slot) {
        let hits = &mut self.hits[slot];
        *hits = MOST_LAPS.min(*hits + 1);
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        // Until the cache is full, what overflows the small queue has nothing to compete with.
        let overflows = blocks.unused() > 0 && queues.len(SMALL) >= self.small_blocks;
        let is_back = self.ghosts.take(new).is_some();
        let slot = free.or_else(|| self.evict(queues, blocks))?;
        queues.push(if is_back || overflows { MAIN } else { SMALL }, slot);
        Some(slot)
    }

    fn retire(&mut self, slot: Slot) {
        self.hits[slot] = 0;
    }
}
