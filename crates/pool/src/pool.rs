//! The level's side: memory that is all taken at the start.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapOptions};
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest};
use rustix::fs::{FallocateFlags, MemfdFlags, SealFlags, fallocate, fcntl_add_seals, memfd_create};

use crate::index::Index;
use crate::pages::{Pages, Pinned, Replacing};

const OS_PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Private,
    /// With whoever is given the file.
    Readable,
}

pub struct Pool {
    pages: Arc<Pages>,
    shared: Option<Shared>,
}

struct Shared {
    file: File,
    index: MmapMut,
    capacity: u32,
}

impl Pool {
    pub fn new(capacity: u32, sharing: Sharing) -> io::Result<Self> {
        // Also for a file, whose size the kernel does not check against the memory that there is.
        let pages = MmapMut::map_anon(capacity as usize * PAGE_BYTES)?;
        let (mut pages, shared) = match sharing {
            Sharing::Private => (pages, None),
            Sharing::Readable => {
                drop(pages);
                match Self::in_file(capacity) {
                    // Linux before 5.1 cannot seal it.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                        return Self::new(capacity, Sharing::Private);
                    }
                    pool => pool?,
                }
            }
        };
        // Huge pages only save time, so a kernel without them is fine.
        let _ = pages.advise(Advice::HugePage);
        // A shortage should show now, and no request should wait for a page fault.
        pages
            .iter_mut()
            .step_by(OS_PAGE_BYTES)
            .for_each(|byte| *byte = 1);
        let pages = Pages::new(pages.into());
        Ok(Self { pages, shared })
    }

    fn in_file(capacity: u32) -> io::Result<(MmapMut, Option<Shared>)> {
        let file = File::from(memfd_create(
            "mlcache",
            MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
        )?);
        let (index_bytes, page_bytes) = (Index::bytes(capacity), capacity as usize * PAGE_BYTES);
        file.set_len((index_bytes + page_bytes) as u64)?;
        // SAFETY: the two do not overlap, and the seals leave no other way to change the file.
        let map = |offset: usize, bytes: usize| unsafe {
            MmapOptions::new()
                .offset(offset as u64)
                .len(bytes)
                .map_mut(&file)
        };
        let (index, pages) = (map(0, index_bytes)?, map(index_bytes, page_bytes)?);
        fcntl_add_seals(
            &file,
            SealFlags::SHRINK | SealFlags::GROW | SealFlags::FUTURE_WRITE | SealFlags::SEAL,
        )?;
        // Were a reader to touch a hole first, a shortage would be a SIGBUS in PostgreSQL.
        fallocate(
            &file,
            FallocateFlags::empty(),
            0,
            (index_bytes + page_bytes) as u64,
        )?;
        let shared = Some(Shared {
            file,
            index,
            capacity,
        });
        Ok((pages, shared))
    }

    /// Nobody can change the pool through it.
    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.shared.as_ref().map(|shared| shared.file.as_fd())
    }

    pub fn page(&self, slot: u32) -> Option<Pinned> {
        self.pages.pin(slot as usize)
    }

    /// `old` is what the slot holds. It waits until nobody has that pinned.
    pub fn put<'a>(
        &mut self,
        slot: u32,
        old: Option<&PageRequest>,
        new: &PageRequest,
        bytes: &'a Page,
    ) -> Replacing<'a> {
        // SAFETY: it is mapped for this capacity, and used nowhere else.
        let index = (self.shared.as_mut())
            .map(|shared| unsafe { Index::at(shared.index.as_mut_ptr(), shared.capacity) });
        if let Some((index, old)) = index.as_ref().zip(old) {
            index.remove(old, slot);
        }
        let replacing = self.pages.replace(slot as usize, bytes);
        if let Some(index) = index {
            index.add(new, slot);
        }
        replacing
    }
}
