//! The queries that this process is executing, and their part in the instance's profile.

use std::cell::RefCell;
use std::ffi::c_void;

use mlcache_hinting::{Access, Begun};
use mlcache_protocol::{Part, RelationName};
use pgrx::prelude::*;

use super::buffer_hits;
use crate::postgres::{ProcessLocal, is_parallel_worker, shared_buffers};
use crate::settings;
use crate::shared::{self, Shared};

struct Query {
    /// The address of its executor state.
    id: usize,
    /// In the order of relation and part.
    ranges: Vec<Range>,
}

struct Range {
    access: Access,
    begun: Option<Begun>,
    /// `None` if the relation's buffer hits are counted through another range or query.
    hits_before: Option<i64>,
}

/// The innermost last.
static QUERIES: ProcessLocal<RefCell<Vec<Query>>> = ProcessLocal::new(RefCell::new(Vec::new()));

/// Whether PostgreSQL reads this relation through a ring of buffers, and so keeps none of it.
/// `None` if no running query names it. A file hook may call this.
pub fn scans_through_ring(relation: RelationName) -> Option<bool> {
    let usage = find(relation)?.usage;
    let is_large = usage.blocks as usize > shared_buffers() / 4;
    Some(is_large && usage.scanned > 0.0 && usage.scanned >= usage.random)
}

fn find(relation: RelationName) -> Option<Access> {
    let queries = QUERIES.try_borrow().ok()?;
    queries.iter().rev().find_map(|Query { ranges, .. }| {
        let key = |range: &Range| (range.access.relation, range.access.part);
        let found = ranges.binary_search_by_key(&(relation, Part::Main), key);
        Some(ranges[found.ok()?].access)
    })
}

pub fn begin(shared: &Shared, state: &pg_sys::EState, accesses: Vec<Access>) {
    if accesses.is_empty() {
        return;
    }
    let id = std::ptr::from_ref(state).addr();
    // SAFETY: the callback lives in the context that calls it. That context goes with the query,
    // also after an error, when `ExecutorEnd` does not run.
    unsafe {
        let size = size_of::<pg_sys::MemoryContextCallback>();
        let callback = pg_sys::MemoryContextAllocZero(state.es_query_cxt, size);
        let callback = callback.cast::<pg_sys::MemoryContextCallback>();
        (*callback).func = Some(gone);
        (*callback).arg = std::ptr::without_provenance_mut(id);
        pg_sys::MemoryContextRegisterResetCallback(state.es_query_cxt, callback);
    }
    let range = |access: Access| Range {
        access,
        begun: join_profile(shared, &access),
        hits_before: (access.part == Part::Main && find(access.relation).is_none())
            .then(|| buffer_hits::of_relation(access.oid)),
    };
    let ranges = accesses.into_iter().map(range).collect();
    QUERIES.borrow_mut().push(Query { id, ranges });
}

/// The query has ended well. `late` are accesses that its plan did not show.
pub fn finish(shared: &Shared, state: &pg_sys::EState, late: Vec<Access>) {
    for access in &late {
        join_profile(shared, access);
    }
    let id = std::ptr::from_ref(state).addr();
    let queries = QUERIES.borrow();
    let query = queries.iter().rfind(|query| query.id == id);
    for range in query.iter().flat_map(|query| &query.ranges) {
        let Access { oid, relation, .. } = range.access;
        if let Some(before) = range.hits_before
            && let Ok(hits @ 1..) = u64::try_from(buffer_hits::of_relation(oid) - before)
            && let Some(state) = shared.relations.find_or_add(relation)
        {
            let counter = &state.counters.buffer_hits;
            counter.fetch_add(hits, std::sync::atomic::Ordering::Relaxed);
        }
    }
}

/// A parallel query's leader has spoken for its workers. Catalogs are mostly read without plans,
/// so hints about them would mislead.
fn join_profile(shared: &Shared, access: &Access) -> Option<Begun> {
    let is_catalog = access.oid < pg_sys::FirstNormalObjectId;
    if is_catalog || is_parallel_worker() || !settings::ENABLED.get() {
        return None;
    }
    let relation = shared.relations.find_or_add(access.relation)?;
    let profile = &relation.range(access.part).profile;
    let begun = profile.begin(&access.usage, access.part);
    if begun.is_news {
        shared.alarm.announce();
    }
    Some(begun)
}

#[pg_guard]
unsafe extern "C-unwind" fn gone(id: *mut c_void) {
    let mut queries = QUERIES.borrow_mut();
    let Some(position) = queries.iter().rposition(|query| query.id == id.addr()) else {
        return;
    };
    for Range { access, begun, .. } in queries.remove(position).ranges {
        if let Some(begun) = begun
            && let Some(relation) = shared::get().and_then(|s| s.relations.find(access.relation))
        {
            relation.range(access.part).profile.end(begun);
        }
    }
}
