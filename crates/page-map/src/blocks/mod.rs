//! The entries: a set-associative table, whose memory is handed out in extents as it is needed.
//!
//! Each run of [`EXTENT_BLOCKS`] consecutive blocks of a file belongs to one *bucket* of a small
//! index. A bucket lists up to [`WAYS`] extents, and a block may use its own column in any of them.
//! So a file that is known whole fills whole extents, while blocks that are known here and there
//! share extents with others, and the table holds as many entries either way.
//!
//! Extents come from the start of one array, so the rest of it stays untouched. One whose entries
//! have all gone is *recycled* for another bucket. None of that can leave a stale entry:
//!
//! 1. A key's bucket never changes, and the bucket's lock guards its list and the extents on it.
//!    An extent leaves a list only under that lock, and is wiped before it joins another. So no
//!    process uses an extent while it is being recycled, even one that was stopped halfway.
//! 2. The count of clearings that voids tickets is in the bucket, not in an extent. It counts
//!    whether or not the block has an entry or an extent, and nothing ever resets it.
//! 3. Nobody waits for a lock for long. A process that must clear an entry and cannot get the lock
//!    *dooms* the bucket instead: whoever locks it next wipes its extents first. Clearing needs no
//!    extent, and recycling, which holds two locks, does not wait for the second at all.

mod locked;
mod tags;
#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use zerocopy::FromZeros;

pub use self::locked::Locked;
use self::tags::Tags;
use crate::Entry;
use crate::extent::{BlockExtent, EXTENT_BLOCKS, Key, Place};
use crate::files::{Files, Generation, hash};
use crate::value::Lease;

pub const WAYS: usize = 8;

const LOCKED: u64 = 1;
const DOOMED: u64 = 2;
/// The rest of the state counts clearings.
const ONE_CLEARING: u64 = 4;
const SPINS: u32 = 256;
/// So many extents in use are tried for recycling before a new one is touched.
const RECYCLING_TRIES: u32 = 8;
/// A count of the entries looks at no more extents than this, which describe 8GB.
const EXTENTS_COUNTED: usize = 65_536;

/// How often a bucket has been cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u64);

#[derive(FromZeros)]
pub struct BlockBucket {
    state: AtomicU64,
    /// The position of each extent, plus one. Zeros follow the last.
    extents: [AtomicU32; WAYS],
    tags: [Tags; EXTENT_BLOCKS],
}

#[derive(FromZeros)]
pub struct BlockCounters {
    /// The extents that have been handed out, which are the first ones.
    used: AtomicU32,
    /// The extent that was last tried for recycling.
    hand: AtomicU32,
    /// The entries of current files that have had to make room.
    evicted: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub files: Files<'a>,
    pub counters: &'a BlockCounters,
    pub buckets: &'a [BlockBucket],
    /// There are [`WAYS`] for each bucket, so no bucket ever lacks one.
    pub extents: &'a [BlockExtent],
}

/// The place of a key in the table, before its bucket is locked.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    blocks: &'a Blocks<'a>,
    key: Key,
    bucket: usize,
    column: usize,
    tag: u32,
}

impl Blocks<'_> {
    /// A file's runs of blocks go to consecutive buckets, which fills the table evenly.
    pub fn at(&self, key: Key) -> Cursor<'_> {
        let position = ((hash(key.generation.number) >> 1) + u64::from(key.block)) as usize;
        let run = position / EXTENT_BLOCKS;
        Cursor {
            blocks: self,
            key,
            bucket: run % self.buckets.len(),
            tag: tags::of((run / self.buckets.len()) as u64),
            column: position % EXTENT_BLOCKS,
        }
    }

    pub fn used_extents(&self) -> &[BlockExtent] {
        &self.extents[..self.counters.used.load(Relaxed) as usize]
    }

    pub fn evicted(&self) -> u64 {
        self.counters.evicted.load(Relaxed)
    }

    /// The entries of current files. It takes no lock, and samples a large map.
    pub fn count(&self) -> u64 {
        let extents = self.used_extents();
        let step = extents.len().div_ceil(EXTENTS_COUNTED).max(1);
        let places = (extents.iter().step_by(step)).flat_map(|extent: &BlockExtent| &extent.places);
        (places.filter(|place: &&Place| self.is_live(place)).count() * step) as u64
    }

    fn is_live(&self, place: &Place) -> bool {
        (place.generation()).is_some_and(|file: Generation| self.files.is_current(file))
    }

    /// Gives up after so many tries: the holder may have been descheduled or stopped.
    fn lock(&self, bucket: usize, tries: u32) -> Option<Guard<'_>> {
        let bucket = &self.buckets[bucket];
        for _ in 0..tries {
            let state = bucket.state.fetch_or(LOCKED, SeqCst);
            if state & LOCKED != 0 {
                std::hint::spin_loop();
                continue;
            }
            let guard = Guard {
                bucket,
                extents: self.extents,
            };
            if state & DOOMED != 0 {
                bucket.state.fetch_and(!DOOMED, SeqCst);
                guard.extents().for_each(BlockExtent::wipe);
            }
            return Some(guard);
        }
        None
    }

    /// Returns the position of an empty extent that is on no list.
    fn allocate(&self) -> Option<u32> {
        let BlockCounters { used, hand, .. } = self.counters;
        let in_use = used.load(Relaxed);
        // A dropped file leaves a row of unused extents, so the first try is the next one. The
        // others are scattered: a row of extents in use must not make the map grow.
        let recycled = (0..RECYCLING_TRIES.min(in_use)).find_map(|attempt: u32| {
            let last = hand.load(Relaxed);
            let position = match attempt {
                0 => last + 1,
                _ => hash((last, in_use, attempt)) as u32,
            } % in_use;
            // If two processes move the hand at once, they only try the same extents.
            hand.store(position, Relaxed);
            self.recycle(position)
        });
        let one_more = |used: u32| ((used as usize) < self.extents.len()).then_some(used + 1);
        recycled.or_else(|| used.fetch_update(Relaxed, Relaxed, one_more).ok())
    }

    /// Takes the extent from its bucket, if it describes nothing.
    fn recycle(&self, position: u32) -> Option<u32> {
        let extent = &self.extents[position as usize];
        let is_unused = || {
            !extent
                .places
                .iter()
                .any(|place: &Place| self.is_live(place))
        };
        // The first look, without the lock, only spares the buckets of extents that are in use.
        is_unused().then_some(())?;
        let owner = self.lock(extent.owner.load(Relaxed) as usize, 1)?;
        let way = owner.positions().position(|listed| listed == position)?;
        is_unused().then_some(())?;
        let (list, last) = (&owner.bucket.extents, owner.positions().count() - 1);
        list[way].store(list[last].load(Relaxed), Relaxed);
        list[last].store(0, Relaxed);
        for tags in &owner.bucket.tags {
            tags.set(way, tags.get(last));
            tags.set(last, tags::EMPTY);
        }
        extent.wipe();
        Some(position)
    }
}

/// A locked bucket.
struct Guard<'a> {
    bucket: &'a BlockBucket,
    extents: &'a [BlockExtent],
}

impl Guard<'_> {
    fn positions(&self) -> impl Iterator<Item = u32> {
        let list = self.bucket.extents.iter();
        list.map_while(|number: &AtomicU32| number.load(Relaxed).checked_sub(1))
    }

    fn extents(&self) -> impl Iterator<Item = &BlockExtent> {
        (self.positions()).map(|position: u32| &self.extents[position as usize])
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.bucket.state.fetch_and(!LOCKED, SeqCst);
    }
}

impl<'a> Cursor<'a> {
    pub fn version(self) -> Version {
        Version(self.state().load(SeqCst) / ONE_CLEARING)
    }

    /// Gives up after a few microseconds.
    pub fn lock(self) -> Option<Locked<'a>> {
        let guard = self.blocks.lock(self.bucket, SPINS)?;
        Some(Locked { at: self, guard })
    }

    /// Removes the entry and voids all tickets for it. Returns the entry and its lease if they
    /// could be read, and the lock if it could be had.
    pub fn clear(self) -> (Option<(Entry, Lease)>, Option<Locked<'a>>) {
        let locked = self.lock();
        // This comes before the doom, so that whatever an older ticket still records is wiped.
        self.state().fetch_add(ONE_CLEARING, SeqCst);
        let Some(locked) = locked else {
            self.state().fetch_or(DOOMED, SeqCst);
            return (None, None);
        };
        (locked.take(), Some(locked))
    }

    fn state(self) -> &'a AtomicU64 {
        &self.blocks.buckets[self.bucket].state
    }
}
