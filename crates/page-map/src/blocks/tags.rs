//! A few bits of each key of one column, kept in the bucket. The extents of a bucket lie far apart,
//! so a search that looked into each would miss the processor's cache each time.
//!
//! A place that holds a key always has that key's tag. A place whose tag is [`EMPTY`] is empty.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::FromZeros;

use super::WAYS;

pub const EMPTY: u32 = 0;
const BITS: usize = u32::BITS as usize / WAYS;
const MASK: u32 = (1 << BITS) - 1;

/// One for each way. They are read and written only under the bucket's lock.
#[derive(FromZeros)]
pub struct Tags(AtomicU32);

/// The tag for a key with this hash, which is never [`EMPTY`].
pub fn of(hash: u64) -> u32 {
    (hash % u64::from(MASK)) as u32 + 1
}

impl Tags {
    pub fn get(&self, way: usize) -> u32 {
        self.0.load(Relaxed) >> (way * BITS) & MASK
    }

    pub fn set(&self, way: usize, tag: u32) {
        let others = self.0.load(Relaxed) & !(MASK << (way * BITS));
        self.0.store(others | tag << (way * BITS), Relaxed);
    }

    pub fn ways_with(&self, tag: u32) -> impl Iterator<Item = usize> {
        (0..WAYS).filter(move |&way: &usize| self.get(way) == tag)
    }
}
