//! The shared buffer that an I/O call is for.

use mlcache_protocol::PAGE_BYTES;
use pgrx::pg_sys;

use crate::shared::{Frame, Resident, Shared};

/// A buffer whose I/O this process has in progress.
pub struct Buffer<'a> {
    shared: &'a Shared,
    frame: &'a Frame,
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
        let frame = shared.frames.get(offset / stride)?;
        offset
            .is_multiple_of(stride)
            .then_some(Self { shared, frame })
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
