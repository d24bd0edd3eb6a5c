//! The table at the start of a pool's file, by which a reader finds a page's slot. It may lack a page, and
//! the reader then asks the level.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use mlcache_protocol::{PAGE_BYTES, PageRequest};
use zerocopy::IntoBytes;

/// With twice as many places, about one page in 120 finds its bucket full.
const PAGES_PER_BUCKET: u32 = 4;
const EMPTY: u64 = 0;

/// Each entry has a fingerprint in its high half, and the slot plus 1 in its low half.
type Bucket = [AtomicU64; 8];

pub struct Index<'a>(&'a [Bucket]);

fn buckets(pages: u32) -> usize {
    pages.div_ceil(PAGES_PER_BUCKET).max(1) as usize
}

impl Index<'_> {
    /// The pages start after this many.
    pub fn bytes(pages: u32) -> usize {
        (buckets(pages) * size_of::<Bucket>()).next_multiple_of(PAGE_BYTES)
    }

    /// # Safety
    ///
    /// `start` is a mapping of [`Self::bytes`], which outlives the index and is used only through one.
    pub unsafe fn at(start: *const u8, pages: u32) -> Self {
        // SAFETY: the caller's promise; and a mapping is aligned.
        Self(unsafe { std::slice::from_raw_parts(start.cast(), buckets(pages)) })
    }

    pub fn find(&self, page: &PageRequest) -> Option<u32> {
        let (bucket, fingerprint) = self.place(page);
        // Only a relaxed load is sure to work on memory that is mapped for reading.
        let mut entries = bucket.iter().map(|entry| entry.load(Relaxed));
        let entry = entries.find(|&entry| entry != EMPTY && (entry >> 32) as u32 == fingerprint)?;
        std::sync::atomic::fence(Acquire);
        (entry as u32).checked_sub(1)
    }

    /// Whether the table would have the page if the level did. A full bucket may have had no room for it.
    pub fn has_room_for(&self, page: &PageRequest) -> bool {
        (self.place(page).0.iter()).any(|entry| entry.load(Relaxed) == EMPTY)
    }

    /// There is one writer.
    pub fn add(&self, page: &PageRequest, slot: u32) {
        let (bucket, fingerprint) = self.place(page);
        swap(bucket, EMPTY, entry(fingerprint, slot));
    }

    pub fn remove(&self, page: &PageRequest, slot: u32) {
        let (bucket, fingerprint) = self.place(page);
        swap(bucket, entry(fingerprint, slot), EMPTY);
    }

    /// Both sides must agree, whatever their builds, so this is FNV-1a.
    fn place(&self, page: &PageRequest) -> (&Bucket, u32) {
        let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        let hash = page.as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step);
        let bucket = ((hash >> 32) * self.0.len() as u64) >> 32;
        (&self.0[bucket as usize], hash as u32)
    }
}

fn entry(fingerprint: u32, slot: u32) -> u64 {
    u64::from(fingerprint) << 32 | u64::from(slot + 1)
}

fn swap(bucket: &Bucket, old: u64, new: u64) {
    if let Some(entry) = bucket.iter().find(|entry| entry.load(Relaxed) == old) {
        entry.store(new, Release);
    }
}
