//! An OS cache, in sets of a few blocks. Like Linux, each set keeps blocks that were used twice
//! *active*, up to half of it, so that a scan evicts only the others.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::Nanos;

const EMPTY: u64 = 0;
/// The top bit of `used`, so that it orders blocks for eviction.
const ACTIVE: u64 = 1 << 63;
const REFERENCED: u64 = 1;

#[derive(FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Set {
    keys: [AtomicU64; Self::BLOCKS],
    /// The time of the last use, with the two flags.
    used: [AtomicU64; Self::BLOCKS],
    /// A block that is being read is in the cache already.
    ready_at: [AtomicU64; Self::BLOCKS],
}

/// Never [`EMPTY`].
#[derive(Clone, Copy)]
pub struct Key(u64);

impl Key {
    const BLOCK_BITS: u32 = 24;

    pub fn new(file: u64, block: u32) -> Self {
        Self(file.wrapping_add(1) << Self::BLOCK_BITS | u64::from(block))
    }

    /// A file's blocks go to consecutive sets, which fills them evenly.
    pub fn set(self, sets: &[Set]) -> &Set {
        let first = (self.0 >> Self::BLOCK_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        &sets[(first + self.0 % (1 << Self::BLOCK_BITS)) as usize % sets.len()]
    }
}

impl Set {
    pub const BLOCKS: usize = 32;

    pub(crate) fn ready_at(&self, key: Key) -> Option<Nanos> {
        Some(self.ready_at[self.way(key.0)?].load(Relaxed))
    }

    pub(crate) fn touch(&self, key: Key, now: Nanos) {
        let Some(way) = self.way(key.0) else { return };
        let is_again = self.used[way].load(Relaxed) & REFERENCED != 0;
        self.used[way].store(
            now | REFERENCED | if is_again { ACTIVE } else { 0 },
            Relaxed,
        );
    }

    pub(crate) fn insert(&self, key: Key, now: Nanos, ready_at: Nanos) {
        if self.way(key.0).is_none() {
            let way = self.way(EMPTY).unwrap_or_else(|| self.victim(now));
            self.ready_at[way].store(ready_at, Relaxed);
            self.used[way].store(now & !REFERENCED, Relaxed);
            self.keys[way].store(key.0, Relaxed);
        }
    }

    pub(crate) fn remove(&self, key: Key) {
        if let Some(way) = self.way(key.0) {
            self.keys[way].store(EMPTY, Relaxed);
        }
    }

    fn way(&self, key: u64) -> Option<usize> {
        self.keys.iter().position(|own| own.load(Relaxed) == key)
    }

    fn victim(&self, now: Nanos) -> usize {
        let used = |&way: &usize| self.used[way].load(Relaxed);
        let active = || (0..Self::BLOCKS).filter(|way| used(way) >= ACTIVE);
        if active().count() > Self::BLOCKS / 2
            && let Some(oldest) = active().min_by_key(used)
        {
            self.used[oldest].store(now | REFERENCED, Relaxed);
        }
        (0..Self::BLOCKS).min_by_key(used).unwrap_or(0)
    }
}
