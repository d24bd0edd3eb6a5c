//! A hit in `shared_buffers` makes no file call, so those come from PostgreSQL's own counts.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::prelude::*;

use crate::postgres::{ProcessLocal, is_parallel_worker};
use crate::shared::{self, Shared};
use crate::version;

static COUNTED: ProcessLocal<Cell<i64>> = ProcessLocal::new(Cell::new(0));

pub fn install() {
    // SAFETY: the callback does not unwind, and the postmaster's children inherit it.
    unsafe { pg_sys::RegisterXactCallback(Some(at_transaction_event), std::ptr::null_mut()) };
}

/// Catches the statements that have no plan, such as VACUUM, and all of a dormant instance's.
/// It can neither raise an error nor panic, so it does without the cost of a guard.
extern "C-unwind" fn at_transaction_event(_event: pg_sys::XactEvent::Type, _arg: *mut c_void) {
    super::sampling::end();
    if let Some(shared) = shared::get() {
        count_for_instance(shared);
    }
}

pub fn count_for_instance(shared: &Shared) {
    // SAFETY: a plain read of a global, in the only thread.
    let total = unsafe { pg_sys::pgBufferUsage.shared_blks_hit };
    let new = total - COUNTED.replace(total);
    // A leader's total includes its workers'.
    if new > 0 && !is_parallel_worker() {
        shared.count(None, |counters| &counters.buffer_hits, new as u64);
    }
}

/// Of one relation's blocks.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub accesses: u64,
    pub hits: u64,
}

impl Counts {
    pub fn since(self, before: Self) -> Option<Self> {
        Some(Self {
            accesses: self.accesses.checked_sub(before.accesses)?,
            hits: self.hits.checked_sub(before.hits)?,
        })
    }
}

/// This process's own. They go back to 0 only between transactions.
pub fn of_relation(oid: u32) -> Counts {
    let (accesses, hits) = version::pending_block_counts(oid.into()).unwrap_or_default();
    Counts {
        accesses: accesses as u64,
        hits: hits as u64,
    }
}

pub fn are_counted() -> bool {
    // SAFETY: a plain read of a global, in the only thread.
    unsafe { pg_sys::pgstat_track_counts }
}
