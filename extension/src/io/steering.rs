//! Carries out a range's [`Standing`] in `shared_buffers`.
//!
//! A usage count alone is too weak: the clock passes every buffer on its way to one without a count,
//! and wears the others down. So such a buffer also goes on the free list, which is tried first.
//! PostgreSQL takes a buffer from there only if it has no pin and no count, and evicts it as usual.

use std::cell::Cell;
use std::ffi::c_void;

use mlcache_hinting::Standing;
use pgrx::prelude::*;

use super::buffers::{self, Buffer};
use crate::postgres::ProcessLocal;

/// A transaction's further buffers are left to the clock.
const MOST_SPARE: usize = 16;

static SPARE: ProcessLocal<[Cell<usize>; MOST_SPARE]> =
    ProcessLocal::new([const { Cell::new(0) }; MOST_SPARE]);
static SPARE_COUNT: ProcessLocal<Cell<usize>> = ProcessLocal::new(Cell::new(0));

pub fn install() {
    // SAFETY: the callback guards its work, and the postmaster's children inherit it.
    unsafe { pg_sys::RegisterXactCallback(Some(at_transaction_event), std::ptr::null_mut()) };
}

/// A page has just been read into the buffer.
pub(super) fn steer(buffer: &Buffer<'_>, standing: Standing) {
    if let Some(count) = standing.usage_count() {
        buffer.set_usage_count(count);
    }
    if let Some(place) = SPARE
        .get(SPARE_COUNT.get())
        .filter(|_| standing == Standing::Low)
    {
        place.set(buffer.index());
        SPARE_COUNT.set(SPARE_COUNT.get() + 1);
    }
}

/// By now most pins are gone. And the free list has a lock, which a file hook may not take (rule 7).
extern "C-unwind" fn at_transaction_event(_event: pg_sys::XactEvent::Type, _arg: *mut c_void) {
    if SPARE_COUNT.get() > 0 {
        free_spare_buffers();
    }
}

#[pg_guard]
extern "C-unwind" fn free_spare_buffers() {
    for index in &SPARE[..SPARE_COUNT.replace(0)] {
        // SAFETY: it came from a `Buffer`, and this is no file hook.
        unsafe { buffers::free_if_unused(index.get()) };
    }
}
