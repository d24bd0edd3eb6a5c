//! The ids of blocks that are not cached, oldest first, each with a note.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::{Links, List};
use crate::{BlockId, Seat};

pub struct Ghosts<T = ()> {
    index: HashTable<u32>,
    entries: slab::Slab<(BlockId, T)>,
    links: Links,
    order: List,
    capacity: u32,
}

fn hash(block: BlockId) -> u64 {
    FixedState::default().hash_one(block)
}

impl<T> Ghosts<T> {
    pub fn new(seat: Seat, capacity: u32) -> Self {
        let capacity = capacity.min(u32::MAX - 2);
        let entries = seat.reserved(capacity + 1);
        Self {
            index: HashTable::with_capacity(2 * entries),
            entries: slab::Slab::with_capacity(entries),
            links: Links::with_capacity(entries),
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
        let rehash = |&entry: &u32| hash(self.entries[entry as usize].0);
        self.index.insert_unique(hash(block), entry, rehash);
        self.links.push_hot(&mut self.order, entry);
        if self.len() > self.capacity {
            self.forget_oldest();
        }
    }

    /// Makes the block the newest. Returns its earlier note, if it was there.
    pub fn renew(&mut self, block: BlockId, note: T) -> Option<T> {
        let earlier = self.take(block);
        self.push(block, note);
        earlier
    }

    pub fn take(&mut self, block: BlockId) -> Option<T> {
        let is_block = |&entry: &u32| self.entries[entry as usize].0 == block;
        let (entry, _) = self.index.find_entry(hash(block), is_block).ok()?.remove();
        self.links.remove(&mut self.order, entry);
        Some(self.entries.remove(entry as usize).1)
    }

    pub fn forget_oldest(&mut self) {
        if let Some(entry) = self.order.coldest() {
            self.take(self.entries[entry as usize].0);
        }
    }
}
