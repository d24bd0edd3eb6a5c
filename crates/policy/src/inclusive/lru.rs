//! Least recently used.

use super::Replacer;
use crate::directory::Directory;
use crate::queues::Queues;
use crate::{BlockId, Slot};

pub struct Lru;

impl Replacer for Lru {
    const QUEUES: usize = 1;

    fn new(_capacity: u32) -> Self {
        Self
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(0, slot);
    }

    fn admit(&mut self, queues: &mut Queues, blocks: &Directory, _new: BlockId) -> Option<Slot> {
        let slot = blocks.unused_slot().or_else(|| queues.pop(0))?;
        queues.push(0, slot);
        Some(slot)
    }
}
