//! Which block is in which slot.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::check;
use crate::{BlockId, ClientId, Request, Seat, Slot};

struct Entry {
    block: BlockId,
    /// The client that stored the block.
    owner: ClientId,
    used_by_others: bool,
}

pub struct Directory {
    index: HashTable<Slot>,
    entries: Vec<Entry>,
    capacity: u32,
}

fn hash(block: BlockId) -> u64 {
    FixedState::default().hash_one(block)
}

impl Directory {
    pub fn new(seat: Seat) -> Self {
        let entries = seat.reserved(seat.capacity);
        Self {
            index: HashTable::with_capacity(2 * entries + 2),
            entries: Vec::with_capacity(entries),
            capacity: seat.capacity,
        }
    }

    pub fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn unused(&self) -> u32 {
        self.capacity - self.len()
    }

    /// The slot that the next insertion takes, if it needs no victim.
    pub fn unused_slot(&self) -> Option<Slot> {
        (self.unused() > 0).then(|| Slot(self.len()))
    }

    pub fn block(&self, slot: Slot) -> BlockId {
        self.entries[slot.index()].block
    }

    pub fn owner(&self, slot: Slot) -> ClientId {
        self.entries[slot.index()].owner
    }

    pub fn used_only_by(&self, slot: Slot, client: ClientId) -> bool {
        let entry = &self.entries[slot.index()];
        entry.owner == client && !entry.used_by_others
    }

    #[inline]
    pub fn find(&self, block: BlockId) -> Option<Slot> {
        let is_block = |&slot: &Slot| self.block(slot) == block;
        self.index.find(hash(block), is_block).copied()
    }

    /// Finds the block, and notes that the client uses it.
    #[inline]
    pub fn visit(&mut self, request: Request) -> Option<Slot> {
        let slot = self.find(request.block)?;
        let entry = &mut self.entries[slot.index()];
        entry.used_by_others |= entry.owner != request.client;
        Some(slot)
    }

    /// Puts an absent block in place of the one in `reuse`, or else in an unused slot.
    #[inline]
    pub fn insert(&mut self, request: Request, reuse: Option<Slot>) -> Slot {
        let entry = Entry {
            block: request.block,
            owner: request.client,
            used_by_others: false,
        };
        let slot = reuse.unwrap_or(Slot(self.len()));
        match self.entries.get_mut(slot.index()) {
            Some(old) => {
                if let Ok(found) = self.index.find_entry(hash(old.block), |&s| s == slot) {
                    found.remove();
                }
                *old = entry;
            }
            None => self.entries.push(entry),
        }
        let rehash = |slot: &Slot| hash(self.entries[slot.index()].block);
        // A table that is at most half full seldom needs a tombstone, and clears them in place.
        if reuse.is_none() {
            self.index.reserve(self.entries.len() + 2, rehash);
        }
        self.index.insert_unique(hash(request.block), slot, rehash);
        slot
    }

    pub fn validate(&self) -> Result<(), String> {
        check(self.len() <= self.capacity, "the blocks fit")?;
        check(self.index.len() == self.entries.len(), "no spare index")?;
        let indexed = |slot: Slot| self.find(self.block(slot)) == Some(slot);
        check((0..self.len()).map(Slot).all(indexed), "blocks are indexed")
    }
}
