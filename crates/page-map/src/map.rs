//! The map's operations, each shaped so that its caller cannot get their order wrong.

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use crate::blocks::{self, BLOCKS_PER_FILE, Key, Version};
use crate::files::{self, Files};
use crate::{BlockBucket, Entry, FileBucket, FileKey, Inode};

const MIN_FILES: usize = 4096;
const TRACKED_BLOCKS_PER_FILE: usize = 32;

/// A view of the map's memory. Every process makes its own.
#[derive(Clone, Copy)]
pub struct PageMap<'a> {
    files: Files<'a>,
    buckets: &'a [BlockBucket],
}

/// The right to record what a read, begun after the ticket was taken, finds in one block.
#[derive(Debug)]
pub struct Ticket {
    key: Key,
    version: Version,
}

/// The arrays of a map. All zeros is an empty map.
pub struct Memory<'a> {
    pub last_generation: &'a AtomicU64,
    pub files: &'a [FileBucket],
    pub blocks: &'a [BlockBucket],
}

impl Memory<'_> {
    /// The lengths of `files` and `blocks` for this much data.
    pub fn lengths(tracked_blocks: usize) -> (usize, usize) {
        let files = MIN_FILES.max(tracked_blocks / TRACKED_BLOCKS_PER_FILE);
        // One spare way a bucket, since buckets do not fill quite evenly.
        let blocks = tracked_blocks.div_ceil(blocks::WAYS - 1).max(1);
        (files.div_ceil(files::WAYS), blocks)
    }
}

impl<'a> PageMap<'a> {
    /// Neither array may be empty.
    pub fn new(memory: Memory<'a>) -> Self {
        assert!(!memory.files.is_empty() && !memory.blocks.is_empty());
        let files = Files {
            last_generation: memory.last_generation,
            buckets: memory.files,
        };
        let buckets = memory.blocks;
        Self { files, buckets }
    }

    pub fn lookup(&self, file: &FileKey, block: u32) -> Option<Entry> {
        let key = key(self.files.find_named(file)?, block)?;
        key.bucket(self.buckets).lock()?.get(key)
    }

    /// Take it before the read begins. `None` if the map will not track the block.
    pub fn ticket(&self, file: &FileKey, block: u32) -> Option<Ticket> {
        let key = key(self.files.find_or_add(file)?, block)?;
        let version = key.bucket(self.buckets).version();
        Some(Ticket { key, version })
    }

    /// Records what was read, unless the block may have changed meanwhile. Returns whether it did.
    pub fn record(&self, ticket: Ticket, entry: Entry) -> bool {
        let bucket = ticket.key.bucket(self.buckets);
        let unchanged = |_: &blocks::Locked<'_>| {
            bucket.version() == ticket.version && self.files.is_current(ticket.key.generation)
        };
        let Some(locked) = bucket.lock().filter(unchanged) else {
            return false;
        };
        locked.set(ticket.key, entry, |file| self.files.is_current(file));
        true
    }

    /// Overwrites one block. `write` returns the block's new entry only if it wrote all of it.
    /// Returns the entry that the block had.
    pub fn write(
        &self,
        file: &FileKey,
        block: u32,
        write: impl FnOnce() -> Option<Entry>,
    ) -> Option<Entry> {
        let before = self.files.find_or_add(file);
        let old = before.and_then(|generation| key(generation, block));
        let old = old.and_then(|key| key.bucket(self.buckets).clear(key).0);
        let new = write();
        let after = self.files.find(file.inode);
        if let Some(key) = after.and_then(|generation| key(generation, block))
            && let (_, Some(locked)) = key.bucket(self.buckets).clear(key)
            && let Some(entry) = new.filter(|_| after == before)
        {
            locked.set(key, entry, |file| self.files.is_current(file));
        }
        old
    }

    /// Runs any other change to some blocks of a file, or with `None` to all of them.
    pub fn change<T>(
        &self,
        inode: Inode,
        blocks: Option<Range<u32>>,
        change: impl FnOnce() -> T,
    ) -> T {
        self.forget(inode, blocks.clone());
        let result = change();
        self.forget(inode, blocks);
        result
    }

    /// Drops the entries of some blocks of a file, or with `None` of all of them.
    pub fn forget(&self, inode: Inode, blocks: Option<Range<u32>>) {
        let Some(generation) = self.files.find(inode) else {
            return;
        };
        let Some(blocks) = blocks else {
            return self.files.drop_generation(generation);
        };
        for key in blocks.map_while(|block| key(generation, block)) {
            key.bucket(self.buckets).clear(key);
        }
    }

    /// Whether the file may have any entries.
    pub(crate) fn knows(&self, file: &FileKey) -> bool {
        self.files.find_named(file).is_some()
    }

    pub fn forget_all(&self) {
        self.files.drop_all();
    }
}

fn key(generation: files::Generation, block: u32) -> Option<Key> {
    (block < BLOCKS_PER_FILE).then_some(Key { generation, block })
}
