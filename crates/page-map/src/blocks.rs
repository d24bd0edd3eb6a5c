//! The entries: a set-associative table, keyed by generation and block.
//!
//! A bucket has a spin lock, which nobody waits on for long. A process that must clear an entry
//! and cannot get the lock *dooms* the bucket instead: whoever locks it next wipes it first.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use mlcache_protocol::{Digest, Part};
use zerocopy::FromZeros;

use crate::Entry;
use crate::files::{GENERATION_BITS, Generation, hash};

pub const WAYS: usize = 8;
const BLOCK_BITS: u32 = u64::BITS - GENERATION_BITS;
/// Blocks from here on are not tracked. Segments end far earlier, at 1 GB by default.
pub const BLOCKS_PER_FILE: u32 = 1 << BLOCK_BITS;

const LOCKED: u64 = 1;
const DOOMED: u64 = 2;
/// The rest of the state counts clearings.
const ONE_CLEARING: u64 = 4;
const SPINS: u32 = 256;

#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub generation: Generation,
    pub block: u32,
}

impl Key {
    fn word(self) -> u64 {
        self.generation.number << BLOCK_BITS | u64::from(self.block)
    }

    /// A file's blocks go to consecutive buckets, which fills the table evenly.
    pub fn bucket(self, buckets: &[BlockBucket]) -> &BlockBucket {
        let first = hash(self.generation.number) >> 1;
        &buckets[(first + u64::from(self.block)) as usize % buckets.len()]
    }
}

/// How often a bucket has been cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u64);

/// Read and written only under the bucket's lock.
#[derive(FromZeros)]
struct Way {
    /// 0 if empty.
    key: AtomicU64,
    digest: [AtomicU64; 2],
    /// The file's slot (4 bytes), the checksum (2) and the part (1).
    details: AtomicU64,
}

impl Way {
    fn generation(&self) -> Generation {
        Generation {
            number: self.key.load(Relaxed) >> BLOCK_BITS,
            slot: self.details.load(Relaxed) as u32,
        }
    }

    fn entry(&self) -> Option<Entry> {
        let digest = self.digest.each_ref().map(|word| word.load(Relaxed));
        let [.., low, high, part, _] = self.details.load(Relaxed).to_le_bytes();
        Some(Entry {
            digest: Digest(zerocopy::transmute!(digest)),
            checksum: [low, high],
            part: Part::from_byte(part)?,
        })
    }

    fn set(&self, key: Key, entry: Entry) {
        let digest: [u64; 2] = zerocopy::transmute!(entry.digest.0);
        let [low, high] = entry.checksum;
        let details = u64::from_le_bytes([0, 0, 0, 0, low, high, entry.part as u8, 0]);
        self.key.store(key.word(), Relaxed);
        self.digest[0].store(digest[0], Relaxed);
        self.digest[1].store(digest[1], Relaxed);
        self.details
            .store(details | u64::from(key.generation.slot), Relaxed);
    }
}

#[derive(FromZeros)]
pub struct BlockBucket {
    state: AtomicU64,
    ways: [Way; WAYS],
}

impl BlockBucket {
    pub fn version(&self) -> Version {
        Version(self.state.load(SeqCst) / ONE_CLEARING)
    }

    /// Gives up after a few microseconds: the holder may have been descheduled or stopped.
    pub fn lock(&self) -> Option<Locked<'_>> {
        for _ in 0..SPINS {
            let state = self.state.fetch_or(LOCKED, SeqCst);
            if state & LOCKED != 0 {
                std::hint::spin_loop();
                continue;
            }
            if state & DOOMED != 0 {
                self.state.fetch_and(!DOOMED, SeqCst);
                self.ways.iter().for_each(|way| way.key.store(0, Relaxed));
            }
            return Some(Locked(self));
        }
        None
    }

    /// Removes the entry and voids all tickets for it. Returns the entry if it could be read, and
    /// the lock if it could be had.
    pub fn clear(&self, key: Key) -> (Option<Entry>, Option<Locked<'_>>) {
        let locked = self.lock();
        // This comes before the doom, so that whatever an older ticket still records is wiped.
        self.state.fetch_add(ONE_CLEARING, SeqCst);
        let Some(locked) = locked else {
            self.state.fetch_or(DOOMED, SeqCst);
            return (None, None);
        };
        let old = locked.get(key);
        if let Some(way) = locked.way(key) {
            way.key.store(0, Relaxed);
        }
        (old, Some(locked))
    }
}

pub struct Locked<'a>(&'a BlockBucket);

impl Locked<'_> {
    pub fn get(&self, key: Key) -> Option<Entry> {
        self.way(key)?.entry()
    }

    /// A full bucket forgets an entry: of a dropped file if there is one.
    pub fn set(&self, key: Key, entry: Entry, is_current: impl Fn(Generation) -> bool) {
        let ways = &self.0.ways;
        let way = (self.way(key))
            .or_else(|| ways.iter().find(|way| way.key.load(Relaxed) == 0))
            .or_else(|| ways.iter().find(|way| !is_current(way.generation())))
            .unwrap_or(&ways[usize::from(entry.digest.0[0]) % WAYS]);
        way.set(key, entry);
    }

    fn way(&self, key: Key) -> Option<&Way> {
        let mut ways = self.0.ways.iter();
        ways.find(|way| way.key.load(Relaxed) == key.word())
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.0.state.fetch_and(!LOCKED, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clearing_does_not_wait_for_a_stalled_lock_holder_and_still_takes_effect() {
        let bucket = BlockBucket::new_zeroed();
        let generation = Generation { number: 1, slot: 0 };
        let key = Key {
            generation,
            block: 7,
        };
        let entry = Entry {
            digest: Digest([1; 16]),
            checksum: [2, 3],
            part: Part::Inner,
        };
        let stalled = bucket.lock().unwrap();
        let version = bucket.version();
        assert!(bucket.clear(key).1.is_none());
        assert_ne!(bucket.version(), version);
        stalled.set(key, entry, |_| true);
        assert_eq!(stalled.get(key), Some(entry));
        drop(stalled);
        assert_eq!(bucket.lock().unwrap().get(key), None);
    }
}
