//! The memory file behind a pool. Its slots take memory only while they are provided for.

use std::fs::{File, Permissions};
use std::io::{self, PipeReader, PipeWriter};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;

use mlcache_protocol::PAGE_BYTES;
use rustix::fs::{FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, memfd_create};

use crate::index::Index;

pub struct Backing {
    pub(crate) file: File,
    /// The index comes first in the file, and always has its memory.
    pub(crate) index_bytes: u64,
    /// Nothing is written to this pipe. Its reader sees the end when the pool or its process has gone.
    lifeline: (PipeReader, PipeWriter),
}

/// What another process needs to free the pages once their pool has gone, although readers still have the file.
pub struct Remains {
    pub file: File,
    pub first_page_byte: u64,
    /// Reading it ends when the pool has gone.
    pub lifeline: PipeReader,
}

impl Backing {
    pub(crate) fn new(slots: u32) -> io::Result<Self> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("mlcache", flags)?);
        let index_bytes = Index::bytes(slots) as u64;
        file.set_len(index_bytes + u64::from(slots) * PAGE_BYTES as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        // Without this, a reader could open its own descriptor's link in /proc for writing.
        file.set_permissions(Permissions::from_mode(0o400))?;
        // Readers map the index. Were one to touch a hole, a shortage would be a SIGBUS in PostgreSQL.
        fallocate(&file, FallocateFlags::empty(), 0, index_bytes)?;
        Ok(Self {
            file,
            index_bytes,
            lifeline: io::pipe()?,
        })
    }

    /// A seal against writing would also forbid holes, so readers get a descriptor that cannot write.
    pub(crate) fn read_only(&self) -> io::Result<File> {
        File::open(format!("/proc/self/fd/{}", self.file.as_raw_fd()))
    }

    /// Takes the memory for these slots, so that a shortage is an error now and no signal later.
    pub fn provide(&self, slots: Range<u32>) -> io::Result<()> {
        self.allocate(FallocateFlags::empty(), slots)
    }

    /// Gives the memory of these slots back. A reader who still looks there finds zeros, which is a miss.
    pub fn release(&self, slots: Range<u32>) -> io::Result<()> {
        self.allocate(PUNCH, slots)
    }

    pub fn remains(&self) -> io::Result<Remains> {
        Ok(Remains {
            file: self.file.try_clone()?,
            first_page_byte: self.index_bytes,
            lifeline: self.lifeline.0.try_clone()?,
        })
    }

    fn allocate(&self, flags: FallocateFlags, slots: Range<u32>) -> io::Result<()> {
        let start = self.index_bytes + u64::from(slots.start) * PAGE_BYTES as u64;
        match (slots.len() * PAGE_BYTES) as u64 {
            0 => Ok(()),
            bytes => Ok(rustix::io::retry_on_intr(|| {
                fallocate(&self.file, flags, start, bytes)
            })?),
        }
    }
}

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// Frees the pages of a [`Remains`].
pub fn release_remains(file: impl AsFd, first_page_byte: u64) -> io::Result<()> {
    let bytes = (rustix::fs::fstat(&file)?.st_size as u64).saturating_sub(first_page_byte);
    Ok(fallocate(file, PUNCH, first_page_byte, bytes)?)
}
