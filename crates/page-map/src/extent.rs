//! An extent: the places for the entries of consecutive blocks. [`crate::blocks`] says who may use one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use mlcache_protocol::{Digest, Part};
use zerocopy::FromZeros;

use crate::Entry;
use crate::files::{GENERATION_BITS, Generation};
use crate::value::{LEASE_BITS, Lease};

pub const EXTENT_BLOCKS: usize = 16;
const BLOCK_BITS: u32 = u64::BITS - GENERATION_BITS;
/// Blocks from here on are not tracked. Segments end far earlier, at 1 GB by default.
const BLOCKS_PER_FILE: u32 = 1 << BLOCK_BITS;

// The fields of `Place::details`, after the 16 bits of the checksum.
const PART_SHIFT: u32 = 16;
const PART_BITS: u32 = 2;
const LEASE_SHIFT: u32 = PART_SHIFT + PART_BITS;
const SLOT_SHIFT: u32 = LEASE_SHIFT + LEASE_BITS;
/// A place can name this many slots of the table of files.
pub const MAX_FILES: usize = 1 << (u64::BITS - SLOT_SHIFT);
const _: () = assert!(Part::ALL.len() <= 1 << PART_BITS);

/// One block of one generation of a file.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub generation: Generation,
    pub block: u32,
}

impl Key {
    /// `None` for a block that is not tracked.
    pub fn new(generation: Generation, block: u32) -> Option<Self> {
        (block < BLOCKS_PER_FILE).then_some(Self { generation, block })
    }

    /// It is never 0, and differs between any two keys.
    fn word(self) -> u64 {
        self.generation.number << BLOCK_BITS | u64::from(self.block)
    }
}

#[derive(FromZeros)]
pub struct BlockExtent {
    pub(crate) places: [Place; EXTENT_BLOCKS],
    /// The bucket that took it last. Only that bucket's own list proves that it still has it.
    pub(crate) owner: AtomicU32,
}

impl BlockExtent {
    pub(crate) fn wipe(&self) {
        self.places.iter().for_each(Place::empty);
    }
}

/// Room for one entry, with its whole key.
#[derive(FromZeros)]
pub struct Place {
    /// 0 if the place is empty.
    key: AtomicU64,
    digest: [AtomicU64; 2],
    /// The checksum, the part, the lease, and the file's slot.
    details: AtomicU64,
}

impl Place {
    pub fn holds(&self, key: Key) -> bool {
        self.key.load(Relaxed) == key.word()
    }

    /// `None` if the place is empty.
    pub fn generation(&self) -> Option<Generation> {
        let number = self.key.load(Relaxed) >> BLOCK_BITS;
        let slot = (self.details.load(Relaxed) >> SLOT_SHIFT) as u32;
        (number != 0).then_some(Generation { number, slot })
    }

    pub fn entry(&self) -> Option<Entry> {
        let digest = (self.digest.each_ref()).map(|word: &AtomicU64| word.load(Relaxed));
        let details = self.details.load(Relaxed);
        Some(Entry {
            digest: Digest(zerocopy::transmute!(digest)),
            checksum: (details as u16).to_le_bytes(),
            part: Part::from_byte((details >> PART_SHIFT) as u8 % (1 << PART_BITS))?,
        })
    }

    pub fn lease(&self) -> Lease {
        Lease::from_bits((self.details.load(Relaxed) >> LEASE_SHIFT) as u32)
    }

    pub fn set_lease(&self, lease: Lease) {
        let change = u64::from(self.lease().bits() ^ lease.bits()) << LEASE_SHIFT;
        let details = self.details.load(Relaxed);
        self.details.store(details ^ change, Relaxed);
    }

    pub fn set(&self, key: Key, entry: Entry, lease: Lease) {
        let digest: [u64; 2] = zerocopy::transmute!(entry.digest.0);
        let details = u64::from(u16::from_le_bytes(entry.checksum))
            | (entry.part as u64) << PART_SHIFT
            | u64::from(lease.bits()) << LEASE_SHIFT
            | u64::from(key.generation.slot) << SLOT_SHIFT;
        self.key.store(key.word(), Relaxed);
        self.digest[0].store(digest[0], Relaxed);
        self.digest[1].store(digest[1], Relaxed);
        self.details.store(details, Relaxed);
    }

    pub fn empty(&self) {
        self.key.store(0, Relaxed);
    }
}
