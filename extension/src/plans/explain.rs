//! Adds the tier's hits to `EXPLAIN (ANALYZE, BUFFERS)`, where they are otherwise just reads.
//!
//! They are printed as the executor ends, which is after the plan and before the execution time.
//! An EXPLAIN inside a function is left alone, since a program parses it.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use mlcache_hinting::Access;
use pgrx::pg_sys::{
    ExplainFormat, ExplainState, IntoClause, ParamListInfo, Query, QueryEnvironment,
};
use pgrx::prelude::*;

use crate::postgres::{ProcessLocal, when_reset};
use crate::shared::{self, Ledger, Shared};
use crate::version::explain_one_query;

#[derive(Clone, Copy)]
struct Explained {
    /// The address of its executor state.
    id: usize,
    output: *mut ExplainState,
    ledger: &'static Ledger,
}

static mut NEXT_HOOK: pg_sys::ExplainOneQuery_hook_type = None;
/// The output of a query that is about to start.
static EXPECTED: ProcessLocal<Cell<*mut ExplainState>> = ProcessLocal::new(Cell::new(null_mut()));
/// That query's text. Another hook may run other queries while it plans.
static EXPECTED_TEXT: ProcessLocal<Cell<*const c_char>> = ProcessLocal::new(Cell::new(null()));
/// The outermost only.
static RUNNING: ProcessLocal<Cell<Option<Explained>>> = ProcessLocal::new(Cell::new(None));

pub fn install() {
    // SAFETY: the postmaster has one thread.
    unsafe {
        NEXT_HOOK = pg_sys::ExplainOneQuery_hook;
        pg_sys::ExplainOneQuery_hook = Some(explain);
    }
}

unsafe extern "C-unwind" fn explain(
    query: *mut Query,
    options: c_int,
    into: *mut IntoClause,
    output: *mut ExplainState,
    text: *const c_char,
    values: ParamListInfo,
    environment: *mut QueryEnvironment,
) {
    // SAFETY: the hook's own arguments. An error jumps over this frame, which has nothing to drop.
    unsafe {
        expect(output, text);
        NEXT_HOOK.unwrap_or(explain_one_query)(
            query,
            options,
            into,
            output,
            text,
            values,
            environment,
        );
        EXPECTED.set(null_mut());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn expect(output: *mut ExplainState, text: *const c_char) {
    unsafe extern "C-unwind" fn forget(_: *mut c_void) {
        EXPECTED.set(null_mut());
    }
    // SAFETY: the output was allocated in a context, with which it goes after an error.
    unsafe {
        let client = pg_sys::debug_query_string;
        let is_from_client =
            !client.is_null() && !text.is_null() && CStr::from_ptr(client) == CStr::from_ptr(text);
        if (*output).analyze && (*output).buffers && is_from_client {
            when_reset(pg_sys::GetMemoryChunkContext(output.cast()), forget, 0);
            EXPECTED.set(output);
            EXPECTED_TEXT.set(text);
        }
    }
}

/// Takes the output, if this is the query that it is for.
pub fn claim(query: &pg_sys::QueryDesc) -> Option<*mut ExplainState> {
    let counts_buffers =
        query.instrument_options & pg_sys::InstrumentOption::INSTRUMENT_BUFFERS as c_int != 0;
    (counts_buffers && query.sourceText == EXPECTED_TEXT.get())
        .then(|| EXPECTED.replace(null_mut()))
        .filter(|output| !output.is_null())
}

pub fn begin(shared: &'static Shared, state: &pg_sys::EState, output: *mut ExplainState) {
    unsafe extern "C-unwind" fn gone(_: *mut c_void) {
        if let Some((_, shared)) = RUNNING.take().zip(shared::get()) {
            shared.ledgers.close();
        }
    }
    if RUNNING.get().is_none() {
        // SAFETY: the context goes with the query, also after an error.
        unsafe { when_reset(state.es_query_cxt, gone, 0) };
        let id = std::ptr::from_ref(state).addr();
        RUNNING.set(
            shared
                .ledgers
                .open()
                .map(|ledger| Explained { id, output, ledger }),
        );
    }
}

/// Without a hit, the output stays as it is in stock PostgreSQL.
pub fn finish(state: &pg_sys::EState, relations: impl FnOnce() -> Vec<Access>) {
    let is_this = |running: &Explained| {
        running.id == std::ptr::from_ref(state).addr() && running.ledger.total() > 0
    };
    let Some(Explained { output, ledger, .. }) = RUNNING.get().filter(is_this) else {
        return;
    };
    let mut relations = relations();
    relations.dedup_by_key(|access| access.relation);
    let hits = relations
        .iter()
        .map(|access| (ledger.hits(access.relation.relfilenode), access.oid));
    let mut hits = Vec::from_iter(hits.filter(|&(hits, _)| hits > 0));
    hits.sort_unstable_by(|a, b| b.cmp(a));

    const GROUP: &CStr = c"Tier Relations";
    // SAFETY: `ExplainOnePlan` is still running, so its output is open. Every name is a C string.
    unsafe {
        pg_sys::ExplainPropertyUInteger(c"Tier Hits".as_ptr(), null(), ledger.total(), output);
        pg_sys::ExplainOpenGroup(GROUP.as_ptr(), GROUP.as_ptr(), false, output);
        for (hits, oid) in hits {
            let name = pg_sys::get_rel_name(oid.into());
            if !name.is_null() {
                print_relation(output, name, hits);
            }
        }
        pg_sys::ExplainCloseGroup(GROUP.as_ptr(), GROUP.as_ptr(), false, output);
    }
}

/// # Safety
///
/// `output` is open, and `name` is a C string.
unsafe fn print_relation(output: *mut ExplainState, name: *const c_char, hits: u64) {
    // SAFETY: the caller's promise.
    unsafe {
        if (*output).format == ExplainFormat::EXPLAIN_FORMAT_TEXT {
            let quoted = CStr::from_ptr(pg_sys::quote_identifier(name)).to_bytes();
            let label = CString::new([b"  on ", quoted].concat()).unwrap_or_default();
            return pg_sys::ExplainPropertyUInteger(label.as_ptr(), null(), hits, output);
        }
        pg_sys::ExplainOpenGroup(c"Relation".as_ptr(), null(), true, output);
        pg_sys::ExplainPropertyText(c"Relation Name".as_ptr(), name, output);
        pg_sys::ExplainPropertyUInteger(c"Tier Hits".as_ptr(), null(), hits, output);
        pg_sys::ExplainCloseGroup(c"Relation".as_ptr(), null(), true, output);
    }
}
