//! The pages, each behind a latch, so that a level need not be locked while one is copied.

use std::ops::Deref;
use std::sync::Arc;

use memmap2::MmapRaw;
use mlcache_protocol::{PAGE_BYTES, Page};
use parking_lot::RawRwLock;
use parking_lot::lock_api::RawRwLock as Latch;

/// Slots this far apart share a latch, so that slots without memory cost none here either.
const MOST_LATCHES: usize = 1 << 16;

pub(crate) struct Pages {
    memory: MmapRaw,
    latches: Box<[RawRwLock]>,
}

impl Pages {
    pub fn new(memory: MmapRaw) -> Arc<Self> {
        let latches = (0..MOST_LATCHES.min(memory.len() / PAGE_BYTES))
            .map(|_| RawRwLock::INIT)
            .collect();
        Arc::new(Self { memory, latches })
    }

    pub fn pin(self: &Arc<Self>, slot: usize) -> Option<Pinned> {
        Some(Pinned {
            held: Some(self.has(slot).then(|| self.latch(slot).lock_shared())?),
            pages: self.clone(),
            slot,
        })
    }

    pub fn replace<'a>(self: &Arc<Self>, slot: usize, bytes: &'a Page) -> Replacing<'a> {
        assert!(self.has(slot));
        Replacing {
            held: Some(self.latch(slot).lock_exclusive()),
            pages: self.clone(),
            slot,
            bytes,
        }
    }

    /// Returns once nobody has the slot pinned or is replacing its page.
    pub fn wait_for_users(&self, slot: usize) {
        let held = self.latch(slot).lock_exclusive();
        // SAFETY: it has just been taken from this latch.
        unsafe { self.latch(slot).unlock_exclusive(held) };
    }

    fn has(&self, slot: usize) -> bool {
        slot < self.memory.len() / PAGE_BYTES
    }

    fn latch(&self, slot: usize) -> &RawRwLock {
        &self.latches[slot % MOST_LATCHES]
    }

    fn address(&self, slot: usize) -> *mut Page {
        self.memory.as_mut_ptr().cast::<Page>().wrapping_add(slot)
    }
}

/// A page that stays as it is. Whoever would replace it waits, so drop this before any other wait.
pub struct Pinned {
    held: Option<<RawRwLock as Latch>::SharedGuard>,
    pages: Arc<Pages>,
    slot: usize,
}

impl Deref for Pinned {
    type Target = Page;

    fn deref(&self) -> &Page {
        // SAFETY: the slot is within the memory, and this shares its latch.
        unsafe { &*self.pages.address(self.slot) }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let Some(held) = self.held.take() else { return };
        // SAFETY: `pin` took it from this latch.
        unsafe { self.pages.latch(self.slot).unlock_shared(held) };
    }
}

/// The page is copied into its slot as this is dropped. Until then, whoever would pin it waits.
pub struct Replacing<'a> {
    held: Option<<RawRwLock as Latch>::ExclusiveGuard>,
    pages: Arc<Pages>,
    slot: usize,
    bytes: &'a Page,
}

impl Replacing<'_> {
    /// What the slot still holds.
    pub fn old(&self) -> &Page {
        // SAFETY: the slot is within the memory, this has its latch, and the borrow ends before the copy.
        unsafe { &*self.pages.address(self.slot) }
    }
}

impl Drop for Replacing<'_> {
    fn drop(&mut self) {
        let Some(held) = self.held.take() else { return };
        // SAFETY: the slot is within the memory, and `replace` took its latch for this alone.
        unsafe {
            self.pages
                .address(self.slot)
                .copy_from_nonoverlapping(self.bytes, 1);
            self.pages.latch(self.slot).unlock_exclusive(held);
        }
    }
}
