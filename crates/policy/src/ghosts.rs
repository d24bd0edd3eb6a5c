//! The ids of evicted blocks, oldest first, each with a note.

use foldhash::HashMap;

use crate::BlockId;
use crate::list::{Links, List};

pub struct Ghosts<T = ()> {
    index: HashMap<BlockId, u32>,
    entries: slab::Slab<(BlockId, T)>,
    links: Links,
    order: List,
    capacity: u32,
}

impl<T> Ghosts<T> {
    pub fn new(capacity: u32) -> Self {
        Self {
            index: HashMap::default(),
            entries: slab::Slab::new(),
            links: Links::default(),
            order: List::default(),
            capacity,
        }
    }

    pub fn len(&self) -> u32 {
        self.order.len()
    }

    /// Adds an absent block, and forgets the oldest if that is one too many.
    pub fn push(&mut self, block: BlockId, note: T) {
        let entry = self.entries.insert((block, note)) as u32;
        self.index.insert(block, entry);
        self.links.push_hot(&mut self.order, entry);
        if self.len() > self.capacity {
            self.forget_oldest();
        }
    }

    pub fn take(&mut self, block: BlockId) -> Option<T> {
        let entry = self.index.remove(&block)?;
        self.links.remove(&mut self.order, entry);
        Some(self.entries.remove(entry as usize).1)
    }

    pub fn forget_oldest(&mut self) {
        if let Some(entry) = self.order.coldest() {
            self.take(self.entries[entry as usize].0);
        }
    }
}
