//! Which block is in which slot: a hash table whose chains run through the slots. An eviction and an
//! insertion take a few loads, and a full table never has to rehash.

use super::check;
use crate::{BlockId, ClientId, Request, Seat, Slot};

const NONE: u32 = u32::MAX;
/// At least, so that most chains are empty.
const CHAINS_PER_BLOCK: usize = 4;
const FEWEST_CHAINS: usize = 16;

struct Entry {
    block: BlockId,
    /// The next slot of its chain.
    next: u32,
    /// The client that stored the block.
    owner: u16,
    used_by_others: bool,
}

pub struct Directory {
    /// The first slot of each.
    chains: Vec<u32>,
    entries: Vec<Entry>,
    capacity: u32,
}

impl Directory {
    pub fn new(seat: Seat) -> Self {
        let entries = seat.reserved(seat.capacity);
        Self {
            chains: vec![NONE; FEWEST_CHAINS.max(CHAINS_PER_BLOCK * entries)],
            entries: Vec::with_capacity(entries),
            capacity: seat.capacity,
        }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    #[inline]
    pub fn unused(&self) -> u32 {
        self.capacity - self.len()
    }

    /// The slot that the next insertion takes, if it needs no victim.
    #[inline]
    pub fn unused_slot(&self) -> Option<Slot> {
        (self.unused() > 0).then(|| Slot(self.len()))
    }

    #[inline]
    pub fn block(&self, slot: Slot) -> BlockId {
        self.entries[slot.index()].block
    }

    #[inline]
    pub fn owner(&self, slot: Slot) -> ClientId {
        ClientId(self.entries[slot.index()].owner.into())
    }

    pub fn used_only_by(&self, slot: Slot, client: ClientId) -> bool {
        self.owner(slot) == client && !self.entries[slot.index()].used_by_others
    }

    #[inline(always)]
    pub fn find(&self, block: BlockId) -> Option<Slot> {
        let mut slot = self.chains[self.chain(block)];
        loop {
            let entry = self.entries.get(slot as usize)?;
            if entry.block == block {
                return Some(Slot(slot));
            }
            slot = entry.next;
        }
    }

    /// Finds the block, and notes that the client uses it.
    #[inline(always)]
    pub fn visit(&mut self, request: Request) -> Option<Slot> {
        let slot = self.find(request.block)?;
        self.entries[slot.index()].used_by_others |= self.owner(slot) != request.client;
        Some(slot)
    }

    /// Puts an absent block in place of the one in `reuse`, or else in an unused slot.
    #[inline(always)]
    pub fn insert(&mut self, request: Request, reuse: Option<Slot>) -> Slot {
        let slot = match reuse {
            Some(slot) => self.unchain(slot),
            None => self.add_slot(),
        };
        let chain = self.chain(request.block);
        self.entries[slot.index()] = Entry {
            block: request.block,
            next: std::mem::replace(&mut self.chains[chain], slot.0),
            owner: request.client.0 as u16,
            used_by_others: false,
        };
        slot
    }

    /// It must be at least [`Self::len`].
    pub fn set_capacity(&mut self, capacity: u32) {
        self.capacity = capacity;
    }

    /// Drops a block, and moves the one in the last slot to its place.
    pub fn remove(&mut self, slot: Slot) {
        let last = Slot(self.len() - 1);
        self.unchain(slot);
        if slot != last {
            self.unchain(last);
            let chain = self.chain(self.block(last));
            self.entries[last.index()].next = std::mem::replace(&mut self.chains[chain], slot.0);
        }
        self.entries.swap_remove(slot.index());
    }

    pub fn validate(&self) -> Result<(), String> {
        check(self.len() <= self.capacity, "the blocks fit")?;
        let links = self
            .entries
            .iter()
            .map(|entry| &entry.next)
            .chain(&self.chains);
        check(
            links.filter(|&&slot| slot != NONE).count() == self.entries.len(),
            "no spare links",
        )?;
        let indexed = |slot: Slot| self.find(self.block(slot)) == Some(slot);
        check((0..self.len()).map(Slot).all(indexed), "blocks are indexed")
    }

    /// A folded multiplication, as in foldhash, and then a second one in place of a division.
    #[inline(always)]
    fn chain(&self, block: BlockId) -> usize {
        let product = u128::from(block.0 ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
        let hash = product as u64 ^ (product >> 64) as u64;
        ((u128::from(hash) * self.chains.len() as u128) >> 64) as usize
    }

    #[inline(always)]
    fn unchain(&mut self, slot: Slot) -> Slot {
        let Entry { block, next, .. } = self.entries[slot.index()];
        let chain = self.chain(block);
        let mut link = &mut self.chains[chain];
        while *link != slot.0 {
            let earlier = *link as usize;
            link = &mut self.entries[earlier].next;
        }
        *link = next;
        slot
    }

    /// Adds a slot that is in no chain.
    #[cold]
    fn add_slot(&mut self) -> Slot {
        if CHAINS_PER_BLOCK * self.entries.len() >= self.chains.len() {
            self.chains = vec![NONE; 2 * self.chains.len()];
            for slot in 0..self.entries.len() {
                let chain = self.chain(self.entries[slot].block);
                self.entries[slot].next = std::mem::replace(&mut self.chains[chain], slot as u32);
            }
        }
        self.entries.push(Entry {
            block: BlockId::default(),
            next: NONE,
            owner: 0,
            used_by_others: false,
        });
        Slot(self.len() - 1)
    }
}
