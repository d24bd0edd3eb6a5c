//! What the automatic settings have chosen. The sender decides, and every process reads it in its hooks.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use zerocopy::FromZeros;

/// A dormant instance wakes once it has read this many blocks from its volume between two of the sender's looks.
const WAKING_BLOCKS: u64 = 32;

/// The OS cache's part under `mlcache.os_cache = auto`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OsCacheRole {
    /// It is a level above the tier, which is remote or small.
    Preferred,
    /// It can hold the data, so reads go on warming it although the tier has their pages.
    Sufficient,
    /// The tier on this host has taken its place.
    Replaced,
}

#[derive(FromZeros)]
pub struct Modes {
    role: AtomicU8,
    is_all_in_ram: AtomicBool,
    pub is_steering: AtomicBool,
    /// A process is reading a file to warm the OS cache.
    is_warming: AtomicBool,
    /// The blocks that queries have read from the volume, with the kernel's read-ahead.
    volume_reads: AtomicU64,
    /// The blocks that the background survey has read.
    pub surveyed_blocks: AtomicU64,
    wakes_at: AtomicU64,
    /// These two are the sender's last figures, for the view.
    pub data_blocks: AtomicU64,
    pub room_blocks: AtomicU64,
}

/// While this exists, other processes ask the tier.
pub struct Warming<'a>(&'a AtomicBool);

impl Drop for Warming<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

impl Modes {
    pub fn role(&self) -> OsCacheRole {
        use OsCacheRole::*;
        [Preferred, Sufficient, Replaced][usize::from(self.role.load(Relaxed)) % 3]
    }

    pub fn set_role(&self, role: OsCacheRole) {
        self.role.store(role as u8, Relaxed);
    }

    pub fn is_all_in_ram(&self) -> bool {
        self.is_all_in_ram.load(Relaxed)
    }

    pub fn set_all_in_ram(&self, is_all_in_ram: bool) {
        self.wakes_at
            .store(self.volume_reads() + WAKING_BLOCKS, Relaxed);
        self.is_all_in_ram.store(is_all_in_ram, Relaxed);
    }

    pub fn volume_reads(&self) -> u64 {
        self.volume_reads.load(Relaxed)
    }

    pub fn note_volume_reads(&self, blocks: u64) {
        let total = self.volume_reads.fetch_add(blocks, Relaxed) + blocks;
        if self.is_all_in_ram() && total >= self.wakes_at.load(Relaxed) {
            self.is_all_in_ram.store(false, Relaxed);
        }
    }

    /// One process at a time gets this. A hit in the tier leaves the OS cache without the page, and the OS cache
    /// is the quicker of the two. So the volume is kept busy with one read, and the tier serves the rest meanwhile.
    pub fn begin_warming(&self) -> Option<Warming<'_>> {
        let is_ours =
            self.role() == OsCacheRole::Sufficient && !self.is_warming.swap(true, Relaxed);
        is_ours.then(|| Warming(&self.is_warming))
    }
}
