//! A backend's side. Nothing here allocates, and nothing that the file's owner does can raise a signal.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use memmap2::{MmapOptions, MmapRaw};
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest};
use rustix::fs::{SealFlags, fcntl_get_seals, fstatfs};

use crate::index::Index;

const TMPFS_MAGIC: u32 = 0x0102_1994;

/// It keeps the pool's memory from being freed, also after the level has ended.
pub struct View {
    /// The pages are read with a call. Mapped, they would cost each backend 2MB of page tables a GB.
    file: File,
    index: MmapRaw,
    capacity: u32,
}

impl View {
    /// `None` unless the file is plain memory that has, and will keep, the size for this many pages.
    pub fn new(file: OwnedFd, capacity: u32) -> Option<Self> {
        let (file, index_bytes) = (File::from(file), Index::bytes(capacity));
        let is_sound = fcntl_get_seals(&file).ok()?.contains(SealFlags::SHRINK)
            && fstatfs(&file).ok()?.f_type as u32 == TMPFS_MAGIC
            && file.metadata().ok()?.len() == (index_bytes + capacity as usize * PAGE_BYTES) as u64;
        is_sound.then_some(())?;
        let index = MmapOptions::new()
            .len(index_bytes)
            .map_raw_read_only(&file)
            .ok()?;
        Some(Self {
            file,
            index,
            capacity,
        })
    }

    pub fn has(&self, request: &PageRequest) -> bool {
        self.slot(request).is_some()
    }

    /// Whether the level almost surely does not have the page.
    pub fn lacks(&self, request: &PageRequest) -> bool {
        !self.has(request) && self.index().has_room_for(request)
    }

    /// Returns whether `page` now has the request's digest. If not, it may hold anything.
    pub fn read(&self, request: &PageRequest, page: &mut Page) -> bool {
        self.slot(request).is_some_and(|slot| {
            let offset = self.index.len() + slot as usize * PAGE_BYTES;
            matches!(
                self.file.read_at(&mut page.0, offset as u64),
                Ok(PAGE_BYTES)
            ) && page.digest() == request.digest
        })
    }

    fn slot(&self, request: &PageRequest) -> Option<u32> {
        self.index().find(request)
    }

    fn index(&self) -> Index<'_> {
        // SAFETY: it is mapped for this capacity, cannot shrink, and is used nowhere else.
        unsafe { Index::at(self.index.as_ptr(), self.capacity) }
    }
}
