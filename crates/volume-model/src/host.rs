//! One instance's kernel: its OS cache, and the read-ahead that fills it.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::cache::Key;
use crate::{BLOCK_BYTES, Nanos, Set, Volume};

const FIRST_WINDOW: u32 = 4;

/// What an instance has read from the volume.
#[derive(Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Totals {
    pub requests: AtomicU64,
    pub blocks: AtomicU64,
}

/// The read-ahead of one open file.
#[derive(Clone, Copy, Default)]
pub struct Reader {
    /// The block that would go on with a sequential read.
    next: u32,
    /// The last window that was asked for. To read its first block is to ask for another.
    window_start: u32,
    window_end: u32,
    is_random: bool,
}

impl Reader {
    /// As after `POSIX_FADV_RANDOM`, it never reads ahead.
    pub fn random() -> Self {
        Self {
            is_random: true,
            ..Self::default()
        }
    }
}

/// A file is known by any number that is its own.
pub struct Host<'a> {
    pub volume: &'a Volume,
    pub totals: &'a Totals,
    /// One at least.
    pub cache: &'a [Set],
}

impl Host<'_> {
    /// The size of the file that holds a host with an OS cache of this size.
    pub fn file_bytes(cache_bytes: u64) -> u64 {
        let sets = (cache_bytes / BLOCK_BYTES / Set::BLOCKS as u64).max(1);
        size_of::<Totals>() as u64 + sets * size_of::<Set>() as u64
    }

    /// Returns when the block is there. `length` gives the blocks in the file.
    pub fn read(
        &self,
        file: u64,
        reader: &mut Reader,
        block: u32,
        length: impl FnOnce() -> u32,
        now: Nanos,
    ) -> Nanos {
        let key = Key::new(file, block);
        let set = key.set(self.cache);
        let last_size = reader.window_end - reader.window_start;
        let window = match set.ready_at(key) {
            _ if reader.is_random => {
                self.fetch(file, block..block + 1, now);
                None
            }
            None if block == reader.next => Some((block, last_size.max(FIRST_WINDOW))),
            None => {
                *reader = Reader::default();
                self.fetch(file, block..block + 1, now);
                None
            }
            Some(_)
                if last_size > 0 && (reader.window_start..reader.window_end).contains(&block) =>
            {
                Some((reader.window_end, 2 * last_size))
            }
            Some(_) => None,
        };
        if let Some((start, size)) = window {
            let end = (start + size.min(Volume::MOST_BLOCKS)).min(length().max(start));
            (reader.window_start, reader.window_end) = (start, end);
            self.fetch(file, start..end, now);
        }
        reader.next = block + 1;
        set.touch(key, now);
        set.ready_at(key).map_or(now, |ready_at| ready_at.max(now))
    }

    /// Starts to read those of the blocks that are not in the cache.
    pub fn fetch(&self, file: u64, mut blocks: Range<u32>, now: Nanos) {
        while let Some(first) = blocks.find(|&block| !self.holds(file, block)) {
            let run = (first..blocks.end).take(Volume::MOST_BLOCKS as usize);
            let count = run.take_while(|&block| !self.holds(file, block)).count() as u32;
            let ready_at = self.volume.submit(count, now);
            for key in (first..first + count).map(|block| Key::new(file, block)) {
                key.set(self.cache).insert(key, now, ready_at);
            }
            self.totals.requests.fetch_add(1, Relaxed);
            self.totals.blocks.fetch_add(count.into(), Relaxed);
            blocks.start = blocks.start.max(first + count);
        }
    }

    pub fn holds(&self, file: u64, block: u32) -> bool {
        let key = Key::new(file, block);
        key.set(self.cache).ready_at(key).is_some()
    }

    pub fn write(&self, file: u64, block: u32, now: Nanos) {
        let key = Key::new(file, block);
        key.set(self.cache).insert(key, now, now);
    }

    pub fn forget(&self, file: u64, blocks: Range<u32>) {
        for key in blocks.map(|block| Key::new(file, block)) {
            key.set(self.cache).remove(key);
        }
    }
}
