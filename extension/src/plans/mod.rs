//! Turns query plans into hints. The planner's estimates are kept in [`sizes`]. When an execution
//! starts, cached plans included, [`walk`] reads its plan, and [`running`] holds the result.
//!
//! Each hook calls the next one outside pgrx's guard. The guard catches an error and raises it
//! anew, which would change a user's SQLSTATE and spoil a message that is not UTF-8.

mod buffer_hits;
mod explain;
mod running;
mod sampling;
mod sizes;
mod statistics;
mod walk;

use std::cell::Cell;
use std::ffi::c_int;

use mlcache_hinting::Access;
use pgrx::prelude::*;

pub use self::running::{is_running, scans_through_ring};
pub use self::sampling::is_passing_over;
pub use self::sizes::{Freshness, measure};
use crate::io::{self, Dormancy};
use crate::postgres::ProcessLocal;
use crate::shared;

/// While all the data is in RAM, a plan of this cost is still walked. That is little beside running it, and such
/// a query may be the one that reads the volume again.
const WALKED_WHILE_IN_RAM: f64 = 1000.0;

// pgrx's own declarations of these are guarded.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: c_int);
    fn standard_ExecutorEnd(query: *mut pg_sys::QueryDesc);
}

static mut NEXT_START_HOOK: pg_sys::ExecutorStart_hook_type = None;
static mut NEXT_END_HOOK: pg_sys::ExecutorEnd_hook_type = None;

/// Set while [`explained`] runs.
static EXPLAINED: ProcessLocal<Cell<Option<Vec<Access>>>> = ProcessLocal::new(Cell::new(None));

pub fn install() {
    sizes::install();
    buffer_hits::install();
    explain::install();
    // SAFETY: the postmaster has one thread.
    unsafe {
        NEXT_START_HOOK = pg_sys::ExecutorStart_hook;
        NEXT_END_HOOK = pg_sys::ExecutorEnd_hook;
        pg_sys::ExecutorStart_hook = Some(start);
        pg_sys::ExecutorEnd_hook = Some(end);
    }
}

#[inline]
fn dormancy() -> Option<Dormancy> {
    shared::get().and_then(io::dormancy)
}

/// Whether [`explained`] is running.
fn is_explaining() -> bool {
    let accesses = EXPLAINED.take();
    let is_explaining = accesses.is_some();
    EXPLAINED.set(accesses);
    is_explaining
}

/// The accesses of the plans that `explain` has PostgreSQL explain.
pub fn explained(explain: impl FnOnce()) -> Vec<Access> {
    struct Restore(Option<Vec<Access>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            EXPLAINED.set(self.0.take());
        }
    }
    let _outer = Restore(EXPLAINED.replace(Some(Vec::new())));
    explain();
    EXPLAINED.take().unwrap_or_default()
}

unsafe extern "C-unwind" fn start(query: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the hook's own arguments. An error jumps over this frame, which has nothing to drop.
    unsafe {
        let output = explain::claim(&*query).unwrap_or_default();
        NEXT_START_HOOK.unwrap_or(standard_ExecutorStart)(query, flags);
        let is_explained =
            !output.is_null() || flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0;
        let cost = if is_explained {
            f64::INFINITY
        } else {
            (*(*(*query).planstate).plan).total_cost
        };
        let is_skipped = match dormancy() {
            None => false,
            Some(Dormancy::AllInRam) => cost < WALKED_WHILE_IN_RAM,
            Some(Dormancy::Unused) => !is_explained,
        };
        if !is_skipped && let Some(weight) = sampling::weight(query, cost) {
            started(query, flags, output, weight);
        }
    }
}

unsafe extern "C-unwind" fn end(query: *mut pg_sys::QueryDesc) {
    // SAFETY: as in `start`.
    unsafe {
        let has_work = match dormancy() {
            None => {
                sampling::end() != query
                    || !(*(*query).estate)
                        .es_tuple_routing_result_relations
                        .is_null()
            }
            Some(_) => is_running(),
        };
        if has_work {
            ending(query);
        }
        NEXT_END_HOOK.unwrap_or(standard_ExecutorEnd)(query);
    }
}

/// `output` is null, unless `EXPLAIN (ANALYZE, BUFFERS)` runs the query.
#[pg_guard]
unsafe extern "C-unwind" fn started(
    query: *mut pg_sys::QueryDesc,
    flags: c_int,
    output: *mut pg_sys::ExplainState,
    weight: u32,
) {
    // SAFETY: a query that has started has a state and a tree of nodes.
    let (state, root) = unsafe { (&*(*query).estate, &*(*query).planstate) };
    if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0 {
        if let Some(mut accesses) = EXPLAINED.take() {
            accesses.extend(walk::plan(root, Freshness::Now));
            EXPLAINED.set(Some(accesses));
        }
    } else if let Some(shared) = shared::get() {
        running::begin(shared, state, walk::starting(state, root, weight), weight);
        if !output.is_null() {
            explain::begin(shared, state, output);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn ending(query: *mut pg_sys::QueryDesc) {
    if let Some(shared) = shared::get() {
        // SAFETY: the query keeps its state until the standard hook runs.
        let state = unsafe { &*(*query).estate };
        explain::finish(state, || running::accesses(state));
        running::finish(shared, state, walk::ended(state));
        buffer_hits::count_for_instance(shared);
    }
}
