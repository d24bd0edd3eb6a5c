//! The map's operations, each shaped so that its caller cannot get their order wrong.

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use zerocopy::FromZeros;

use crate::blocks::{self, BlockCounters, Blocks, Cursor, Locked, Version};
use crate::extent::{EXTENT_BLOCKS, Key, MAX_FILES};
use crate::files::{self, Files, Generation};
use crate::value::{Lease, Now};
use crate::{Admission, BlockBucket, BlockExtent, Clock, Entry, FileBucket, FileKey, Inode};

const MIN_FILES: usize = 4096;
const TRACKED_BLOCKS_PER_FILE: usize = 32;

/// A view of the map's memory. Every process makes its own.
#[derive(Clone, Copy)]
pub struct PageMap<'a> {
    blocks: Blocks<'a>,
    clock: Clock,
}

/// The right to record what a read, begun after the ticket was taken, finds in one block.
#[derive(Debug)]
pub struct Ticket {
    key: Key,
    version: Version,
}

/// The part of a map whose size is fixed.
#[derive(FromZeros)]
pub struct Header {
    last_generation: AtomicU64,
    blocks: BlockCounters,
}

/// The parts of a map. All zeros is an empty map.
pub struct Memory<'a> {
    pub header: &'a Header,
    pub files: &'a [FileBucket],
    pub blocks: &'a [BlockBucket],
    pub extents: &'a [BlockExtent],
}

/// The lengths of the arrays of a [`Memory`].
pub struct Lengths {
    pub files: usize,
    pub blocks: usize,
    pub extents: usize,
}

/// How full a map is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// In a map that describes more than 8GB, this is from a sample.
    pub known_blocks: u64,
    /// The extents that have been touched, and the two indexes as if all of them had been.
    pub used_bytes: u64,
    pub reserved_bytes: u64,
    /// The entries that have made room for others.
    pub evicted_blocks: u64,
}

impl Memory<'_> {
    /// For this much data.
    pub fn lengths(tracked_blocks: usize) -> Lengths {
        let files = (tracked_blocks / TRACKED_BLOCKS_PER_FILE).clamp(MIN_FILES, MAX_FILES);
        // One spare way a bucket, since buckets do not fill quite evenly.
        let blocks = (tracked_blocks.div_ceil((blocks::WAYS - 1) * EXTENT_BLOCKS)).max(1);
        Lengths {
            files: files.div_ceil(files::WAYS),
            blocks,
            extents: blocks * blocks::WAYS,
        }
    }
}

impl<'a> PageMap<'a> {
    /// No array may be empty, or longer than [`Memory::lengths`] could make it.
    pub fn new(memory: Memory<'a>, clock: Clock) -> Self {
        assert!((1..=MAX_FILES / files::WAYS).contains(&memory.files.len()));
        assert!(!memory.blocks.is_empty() && u32::try_from(memory.extents.len()).is_ok());
        assert_eq!(memory.extents.len(), memory.blocks.len() * blocks::WAYS);
        let blocks = Blocks {
            files: Files {
                last_generation: &memory.header.last_generation,
                buckets: memory.files,
            },
            counters: &memory.header.blocks,
            buckets: memory.blocks,
            extents: memory.extents,
        };
        Self { blocks, clock }
    }

    pub fn lookup(&self, file: &FileKey, block: u32) -> Option<Entry> {
        self.lock(file, block)?.get()
    }

    /// The tier has just served the block, so its entry is among the last to be forgotten.
    pub fn note_hit(&self, file: &FileKey, block: u32) {
        let lease = self.now().lease_for_hit();
        if let Some(locked) = self.lock(file, block) {
            locked.renew(lease);
        }
    }

    /// Take it before the read begins. `None` if the map will not track the block.
    pub fn ticket(&self, file: &FileKey, block: u32) -> Option<Ticket> {
        let key = Key::new(self.files().find_or_add(file)?, block)?;
        let version = self.blocks.at(key).version();
        Some(Ticket { key, version })
    }

    /// Records what was read, unless the block may have changed meanwhile. Returns whether it did.
    pub fn record(&self, ticket: Ticket, entry: Entry) -> bool {
        self.record_as(ticket, entry, Admission::Always)
    }

    /// Like [`Self::record`], but a full map may also refuse the entry, as `admission` says.
    pub fn record_as(&self, ticket: Ticket, entry: Entry, admission: Admission) -> bool {
        let (at, now) = (self.blocks.at(ticket.key), self.now());
        at.lock().is_some_and(|locked: Locked<'_>| {
            at.version() == ticket.version
                && self.files().is_current(ticket.key.generation)
                && locked.set(entry, admission, now.lease_for(admission), now)
        })
    }

    /// Overwrites one block. `write` returns the block's new entry only if it wrote all of it.
    /// Returns the entry that the block had.
    pub fn write(
        &self,
        file: &FileKey,
        block: u32,
        write: impl FnOnce() -> Option<Entry>,
    ) -> Option<Entry> {
        let before = self.files().find_or_add(file);
        let old = (self.at(before, block)).and_then(|at: Cursor<'_>| at.clear().0);
        let new = write();
        let (after, now) = (self.files().find(file.inode), self.now());
        if let Some(at) = self.at(after, block)
            && let (_, Some(locked)) = at.clear()
            && let Some(entry) = new.filter(|_| after == before)
        {
            // The new version is as likely to be wanted as the old one was.
            let lease = now.lease_for(Admission::Always);
            let lease = old.map_or(lease, |(_, old): (Entry, Lease)| now.later(lease, old));
            locked.set(entry, Admission::Always, lease, now);
        }
        old.map(|(entry, _): (Entry, Lease)| entry)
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
        let Some(generation) = self.files().find(inode) else {
            return;
        };
        let Some(blocks) = blocks else {
            return self.files().drop_generation(generation);
        };
        for key in blocks.map_while(|block: u32| Key::new(generation, block)) {
            self.blocks.at(key).clear();
        }
    }

    /// Whether the file may have any entries.
    pub(crate) fn knows(&self, file: &FileKey) -> bool {
        self.files().find_named(file).is_some()
    }

    pub fn forget_all(&self) {
        self.files().drop_all();
    }

    pub fn usage(&self) -> Usage {
        let blocks = &self.blocks;
        let indexes = size_of_val(blocks.files.buckets) + size_of_val(blocks.buckets);
        Usage {
            known_blocks: blocks.count(),
            used_bytes: (indexes + size_of_val(blocks.used_extents())) as u64,
            reserved_bytes: (indexes + size_of_val(blocks.extents)) as u64,
            evicted_blocks: blocks.evicted(),
        }
    }

    fn files(&self) -> &Files<'a> {
        &self.blocks.files
    }

    fn now(&self) -> Now {
        Now((self.clock)())
    }

    fn at(&self, generation: Option<Generation>, block: u32) -> Option<Cursor<'_>> {
        Some(self.blocks.at(Key::new(generation?, block)?))
    }

    fn lock(&self, file: &FileKey, block: u32) -> Option<Locked<'_>> {
        self.at(self.files().find_named(file), block)?.lock()
    }
}
