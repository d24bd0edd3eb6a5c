//! CLOCK with one reference bit, which a new block has clear.

use super::Replacer;
use crate::books::{Directory, PerSlot, Queues};
use crate::{BlockId, Seat, Slot};

pub struct Clock {
    referenced: PerSlot<bool>,
}

impl Clock {
    fn evict(&mut self, queues: &mut Queues) -> Option<Slot> {
        loop {
            let slot = queues.pop(0)?;
            if !std::mem::take(&mut self.referenced[slot]) {
                return Some(slot);
            }
            queues.push(0, slot);
        }
    }
}

impl Replacer for Clock {
    const QUEUES: usize = 1;

    fn new(seat: Seat) -> Self {
        let referenced = PerSlot::new(seat);
        Self { referenced }
    }

    fn hit(&mut self, _queues: &mut Queues, slot: Slot) {
        self.referenced[slot] = true;
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        _blocks: &Directory,
        _new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let slot = free.or_else(|| self.evict(queues))?;
        queues.push(0, slot);
        Some(slot)
    }

    fn retire(&mut self, slot: Slot) {
        self.referenced[slot] = false;
    }
}
