//! The level's side of its page memory.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapOptions};
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest};

use crate::backing::Backing;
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
    slots: u32,
    /// A private pool of a fixed size has no file.
    backing: Option<Arc<Backing>>,
    shared: Option<Shared>,
}

struct Shared {
    read_only: File,
    index: MmapMut,
}

impl Pool {
    /// It takes all its memory now.
    pub fn new(capacity: u32, sharing: Sharing) -> io::Result<Self> {
        // Also for a file, whose size the kernel does not check against the memory that there is.
        let mut pages = MmapMut::map_anon(capacity as usize * PAGE_BYTES)?;
        let (mut backing, mut shared) = (None, None);
        if sharing == Sharing::Readable {
            drop(pages);
            let file = backing.insert(Backing::new(capacity)?);
            file.provide(0..capacity)?;
            (pages, shared) = map(file, capacity, sharing)?;
        }
        // Huge pages only save time, so a kernel without them is fine.
        let _ = pages.advise(Advice::HugePage);
        // A shortage should show now, and no request should wait for a page fault.
        pages
            .iter_mut()
            .step_by(OS_PAGE_BYTES)
            .for_each(|byte| *byte = 1);
        Ok(Self {
            pages: Pages::new(pages.into()),
            slots: capacity,
            backing: backing.map(Arc::new),
            shared,
        })
    }

    /// Its slots have no memory until [`Backing::provide`] gives them some.
    pub fn elastic(slots: u32, sharing: Sharing) -> io::Result<Self> {
        let backing = Backing::new(slots)?;
        let (pages, shared) = map(&backing, slots, sharing)?;
        Ok(Self {
            pages: Pages::new(pages.into()),
            slots,
            backing: Some(Arc::new(backing)),
            shared,
        })
    }

    /// This counts those that have no memory too.
    pub fn slots(&self) -> u32 {
        self.slots
    }

    /// It can be used while the level is unlocked.
    pub fn backing(&self) -> Option<&Arc<Backing>> {
        self.backing.as_ref()
    }

    /// Nobody can change the pool through it.
    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.shared.as_ref().map(|shared| shared.read_only.as_fd())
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
        if let Some((index, old)) = self.index().zip(old) {
            index.remove(old, slot);
        }
        let replacing = self.pages.replace(slot as usize, bytes);
        if let Some(index) = self.index() {
            index.add(new, slot);
        }
        replacing
    }

    /// The slot has this page. If the index had no room for that at the time, it gets another chance.
    pub fn keep_indexed(&mut self, slot: u32, page: &PageRequest) {
        if let Some(index) = self.index().filter(|index| index.find(page).is_none()) {
            index.add(page, slot);
        }
    }

    /// `old` is what the slot holds. Afterwards no thread uses the slot, so its memory can be released.
    pub fn vacate(&mut self, slot: u32, old: &PageRequest) {
        if let Some(index) = self.index() {
            index.remove(old, slot);
        }
        self.pages.wait_for_users(slot as usize);
    }

    fn index(&mut self) -> Option<Index<'_>> {
        // SAFETY: it is mapped for this many slots, and used nowhere else.
        (self.shared.as_mut())
            .map(|shared| unsafe { Index::at(shared.index.as_mut_ptr(), self.slots) })
    }
}

/// Maps the pages, and for a readable pool the index.
fn map(backing: &Backing, slots: u32, sharing: Sharing) -> io::Result<(MmapMut, Option<Shared>)> {
    // SAFETY: the two parts do not overlap, the file cannot shrink, and no reader can write to it.
    let part = |offset: u64, bytes: usize| unsafe {
        MmapOptions::new()
            .offset(offset)
            .len(bytes)
            .map_mut(&backing.file)
    };
    let shared = match sharing {
        Sharing::Private => None,
        Sharing::Readable => Some(Shared {
            read_only: backing.read_only()?,
            index: part(0, backing.index_bytes as usize)?,
        }),
    };
    Ok((
        part(backing.index_bytes, slots as usize * PAGE_BYTES)?,
        shared,
    ))
}
