//! CLOCK with one reference bit, which a new block has clear.

use super::Replacer;
use crate::directory::Directory;
use crate::queues::Queues;
use crate::{BlockId, Slot};

pub struct Clock {
    /// By slot.
    referenced: Vec<bool>,
}

impl Clock {
    fn evict(&mut self, queues: &mut Queues) -> Option<Slot> {
        loop {
            let slot = queues.pop(0)?;
            if !std::mem::take(&mut self.referenced[slot.index()]) {
                return Some(slot);
            }
            queues.push(0, slot);
        }
    }
}

impl Replacer for Clock {
    const QUEUES: usize = 1;

    fn new(capacity: u32) -> Self {
        let referenced = vec![false; capacity as usize];
        Self { referenced }
    }

    fn hit(&mut self, _queues: &mut Queues, slot: Slot) {
        self.referenced[slot.index()] = true;
    }

    fn admit(&mut self, queues: &mut Queues, blocks: &Directory, _new: BlockId) -> Option<Slot> {
        let slot = blocks.unused_slot().or_else(|| self.evict(queues))?;
        queues.push(0, slot);
        Some(slot)
    }

    fn retire(&mut self, _queues: &mut Queues, slot: Slot) {
        self.referenced[slot.index()] = false;
    }
}
