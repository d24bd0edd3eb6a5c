//! The shared buffer that an I/O call is for.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use mlcache_protocol::PAGE_BYTES;
use pgrx::pg_sys;

use crate::shared::{Elsewhere, Frame, Resident, Shared};

// The parts of a buffer's state.
const USAGE_SHIFT: u32 = 18;
const PINS: u32 = (1 << USAGE_SHIFT) - 1;
const USAGE: u32 = 0b1111 << USAGE_SHIFT;
const LOCKED: u32 = 1 << 22;
const DIRTY: u32 = 1 << 23;

/// # Safety
///
/// The index is that of a shared buffer.
unsafe fn state_of(index: usize) -> &'static AtomicU32 {
    // SAFETY: the caller's promise, and every process uses the state as an atomic.
    unsafe {
        AtomicU32::from_ptr(
            &raw mut (*pg_sys::BufferDescriptors.add(index))
                .bufferdesc
                .state
                .value,
        )
    }
}

/// Makes the buffer the next victim, unless it has been used again or would have to be written.
///
/// # Safety
///
/// The index is that of a shared buffer, and the caller may take a spinlock.
pub unsafe fn free_if_unused(index: usize) {
    // SAFETY: the caller's promise. PostgreSQL checks the state again when it takes the buffer.
    unsafe {
        if state_of(index).load(Relaxed) & (PINS | USAGE | DIRTY) == 0 {
            pg_sys::StrategyFreeBuffer(&raw mut (*pg_sys::BufferDescriptors.add(index)).bufferdesc);
        }
    }
}

/// A buffer whose I/O this process has in progress.
pub struct Buffer<'a> {
    shared: &'a Shared,
    frame: &'a Frame,
    index: usize,
}

impl<'a> Buffer<'a> {
    /// # Safety
    ///
    /// A relation file is being read into, or written from, `page`.
    pub unsafe fn at(shared: &'a Shared, page: *const u8) -> Option<Self> {
        // SAFETY: a plain read of a global that is fixed with shared memory.
        let first = unsafe { pg_sys::BufferBlocks };
        Self::indexed(shared, page.addr(), first.addr(), PAGE_BYTES)
    }

    /// With checksums on, a buffer is written from a private copy. The error context that
    /// `FlushBuffer` has pushed still points to its descriptor.
    ///
    /// # Safety
    ///
    /// A relation file is being written.
    pub unsafe fn being_flushed(shared: &'a Shared) -> Option<Self> {
        // SAFETY: the top of the error context stack is null or in a caller's stack frame.
        let (context, first) = unsafe {
            (
                pg_sys::error_context_stack.as_ref()?,
                pg_sys::BufferDescriptors,
            )
        };
        let stride = size_of::<pg_sys::BufferDescPadded>();
        Self::indexed(shared, context.arg.addr(), first.addr(), stride)
    }

    fn indexed(shared: &'a Shared, address: usize, first: usize, stride: usize) -> Option<Self> {
        let offset = address.checked_sub(first)?;
        let index = offset / stride;
        let frame = shared.frames.get(index)?;
        offset.is_multiple_of(stride).then_some(Self {
            shared,
            frame,
            index,
        })
    }

    pub fn index(&self) -> usize {
        self.index
    }

    /// Tells the clock sweep how many rounds to spare the buffer. It gives up if the header is
    /// locked or changes meanwhile: an unlock would overwrite the word.
    pub fn set_usage_count(&self, count: u32) {
        // SAFETY: the index is that of a buffer.
        let state = unsafe { state_of(self.index) };
        let old = state.load(Relaxed);
        if old & LOCKED == 0 {
            let new = old & !USAGE | count.min(pg_sys::BM_MAX_USAGE_COUNT) << USAGE_SHIFT;
            let _changed = state.compare_exchange(old, new, Relaxed, Relaxed);
        }
    }

    pub fn note_in_tier(&self) {
        let in_tier = |resident: Resident| match resident.elsewhere {
            Elsewhere::Nowhere => Resident {
                elsewhere: Elsewhere::InTier,
                ..resident
            },
            _ => resident,
        };
        // SAFETY: a `Buffer` exists only during its I/O.
        unsafe { self.frame.replace(self.frame.replace(None).map(in_tier)) };
    }

    /// Notes what the buffer holds now, and returns what it held.
    pub fn replace(&self, new: Option<Resident>) -> Option<Resident> {
        // SAFETY: a `Buffer` exists only during its I/O.
        let old = unsafe { self.frame.replace(new) };
        for (resident, change) in [(old, -1), (new, 1)] {
            if let Some(resident) = resident
                && let Some(relation) = self.shared.relations.find(resident.file.name.relation)
            {
                relation.range(resident.part).hold(change);
            }
        }
        old
    }
}
