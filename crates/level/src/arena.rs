//! The pages, and what is known of each.

use std::io;

use mlcache_policy::{ClientId, PolicyName, Slot};
use mlcache_pool::{Pool, Replacing};
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest, RangeName};

use crate::level::range_id;

/// A page, with an allowance for its name and the policy's bookkeeping.
pub const BYTES_PER_PAGE: u64 = PAGE_BYTES as u64 + 128;
const MAX_PAGES: u64 = 1 << 31;
/// Each counter stands for the ranges that hash to it.
const RANGE_COUNTERS: usize = 1 << 16;

/// Some policies need more, mostly to remember pages that they have evicted.
pub fn bytes_per_page(policy: PolicyName) -> u64 {
    use PolicyName::*;
    BYTES_PER_PAGE
        + match policy {
            Mc2 | Karma | Demote | DemoteLru | DemoteSlru | Lru | Clock | ClockPg => 0,
            Mc2Plus | TwoQ | S3Fifo | LruSp => 32,
            Arc | Tq | Promote | Ulc | DemoteAdaptUni | DemoteAdaptExp => 128,
            Mq | GlobalMq => 256,
            Clic | WTinyLfu => 384,
        }
}

/// The pages that this much memory holds.
pub fn capacity(policy: PolicyName, bytes: u64) -> Result<u32, MemoryError> {
    match bytes / bytes_per_page(policy) {
        0 => Err(MemoryError::TooSmall),
        MAX_PAGES.. => Err(MemoryError::TooLarge),
        pages => Ok(pages as u32),
    }
}

#[derive(Debug, thiserror::Error)]
pub enum MemoryError {
    #[error("it must hold at least one page: give 9kB or more")]
    TooSmall,
    #[error("the most that one level can manage is 16TB")]
    TooLarge,
    #[error("the system cannot provide that much memory: {0}")]
    Unavailable(io::Error),
}

#[derive(Clone, Copy)]
pub struct Resident {
    pub page: PageRequest,
    /// The client that sent it.
    pub owner: ClientId,
}

pub struct Arena {
    pub pool: Pool,
    residents: Vec<Option<Resident>>,
    pages_by_range: Vec<u32>,
}

fn counter(range: RangeName) -> usize {
    range_id(range).0 as usize % RANGE_COUNTERS
}

impl Arena {
    /// The first `capacity` of the pool's slots must have memory.
    pub fn new(pool: Pool, capacity: u32) -> Self {
        Self {
            pool,
            residents: vec![None; capacity as usize],
            pages_by_range: vec![0; RANGE_COUNTERS],
        }
    }

    pub fn capacity(&self) -> u32 {
        self.residents.len() as u32
    }

    /// The pages beyond it are lost.
    pub fn set_capacity(&mut self, capacity: u32) {
        for slot in capacity..self.capacity() {
            self.take(Slot(slot));
        }
        self.residents.resize(capacity as usize, None);
    }

    /// The page in `to` is lost, also if both are the same slot.
    pub fn move_page(&mut self, from: Slot, to: Slot) {
        if let Some(Resident { page, owner }) = self.take(from).filter(|_| from != to)
            && let Some(bytes) = self.pool.page(from.0).map(|pinned| pinned.clone())
        {
            drop(self.put(to, page, owner, &bytes));
        }
    }

    fn take(&mut self, slot: Slot) -> Option<Resident> {
        let old = self.residents[slot.index()].take()?;
        self.pages_by_range[counter(old.page.name.range())] -= 1;
        self.pool.vacate(slot.0, &old.page);
        Some(old)
    }

    pub fn get(&self, slot: Slot) -> Option<&Resident> {
        self.residents.get(slot.index())?.as_ref()
    }

    /// Whether the slot has memory and no page.
    pub fn is_vacant(&self, slot: Slot) -> bool {
        self.residents
            .get(slot.index())
            .is_some_and(Option::is_none)
    }

    pub fn put<'a>(
        &mut self,
        slot: Slot,
        page: PageRequest,
        owner: ClientId,
        bytes: &'a Page,
    ) -> Replacing<'a> {
        let old = self.residents[slot.index()]
            .replace(Resident { page, owner })
            .map(|old| old.page);
        self.pages_by_range[counter(page.name.range())] += 1;
        if let Some(old) = old {
            self.pages_by_range[counter(old.name.range())] -= 1;
        }
        self.pool.put(slot.0, old.as_ref(), &page, bytes)
    }

    /// It may say no of a range that it does lack.
    pub fn lacks(&self, range: RangeName) -> bool {
        self.pages_by_range[counter(range)] == 0
    }
}
