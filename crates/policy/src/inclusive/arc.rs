//! ARC (Megiddo and Modha, FAST 2003), with a real-valued target.

use super::Replacer;
use crate::books::{Directory, Ghosts, Queues};
use crate::{BlockId, Seat, Slot};

/// T1 and B1: blocks that were read once.
const RECENT: usize = 0;
/// T2 and B2.
const FREQUENT: usize = 1;

pub struct Arc {
    capacity: u32,
    ghosts: [Ghosts; 2],
    /// The size that the recent queue should have: the paper's p.
    target: f64,
}

impl Arc {
    /// Moves the target towards the queue that should have kept the block, and returns that queue.
    fn adapt(&mut self, block: BlockId) -> Option<usize> {
        let [recent, frequent] = self.ghosts.each_ref().map(|ghosts| f64::from(ghosts.len()));
        let remembered = |&queue: &usize| self.ghosts[queue].take(block).is_some();
        let queue = [RECENT, FREQUENT].into_iter().find(remembered)?;
        let step = match queue {
            RECENT => (frequent / recent).max(1.0),
            _ => -(recent / frequent).max(1.0),
        };
        self.target = (self.target + step).clamp(0.0, self.capacity.into());
        Some(queue)
    }

    fn evict(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        ghost: Option<usize>,
    ) -> Option<Slot> {
        if ghost.is_none() {
            let [recent, frequent] = self.ghosts.each_ref().map(Ghosts::len);
            if queues.len(RECENT) == self.capacity {
                return queues.pop(RECENT);
            } else if queues.len(RECENT) + recent >= self.capacity {
                self.ghosts[RECENT].forget_oldest();
            } else if recent + frequent >= self.capacity {
                self.ghosts[FREQUENT].forget_oldest();
            }
        }
        let recent = f64::from(queues.len(RECENT));
        let is_over = recent > self.target || recent == self.target && ghost == Some(FREQUENT);
        let queue = match is_over && recent > 0.0 || queues.len(FREQUENT) == 0 {
            true => RECENT,
            false => FREQUENT,
        };
        let slot = queues.pop(queue)?;
        self.ghosts[queue].push(blocks.block(slot), ());
        Some(slot)
    }
}

impl Replacer for Arc {
    const QUEUES: usize = 2;

    fn new(seat: Seat) -> Self {
        Self {
            capacity: seat.capacity,
            ghosts: [(); 2].map(|()| Ghosts::new(seat, seat.capacity)),
            target: 0.0,
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(FREQUENT, slot);
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let ghost = self.adapt(new);
        let slot = free.or_else(|| self.evict(queues, blocks, ghost))?;
        queues.push(ghost.map_or(RECENT, |_| FREQUENT), slot);
        // An overwritten block's slot comes without an eviction, which would have seen to this.
        if queues.len(RECENT) + self.ghosts[RECENT].len() > self.capacity {
            self.ghosts[RECENT].forget_oldest();
        }
        Some(slot)
    }
}
