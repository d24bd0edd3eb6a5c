//! The queries that this process is executing, and their part in the instance's profile.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;

use mlcache_hinting::{Access, Begun};
use mlcache_protocol::RelationName;
use pgrx::prelude::*;

use super::buffer_hits::{self, Counts};
use crate::postgres::{ProcessLocal, is_parallel_worker, shared_buffers, when_reset};
use crate::shared::{self, Shared};
use crate::{settings, version};

struct Query {
    /// The address of its executor state.
    id: usize,
    /// In the order of relation and part.
    ranges: Vec<Range>,
}

struct Range {
    access: Access,
    begun: Option<Begun>,
    /// There for a relation's first range, unless an outer query counts the relation.
    before: Option<Counts>,
    /// For its first range: PostgreSQL's count of accesses compares with the plan's. For a write it
    /// does not, since it has each block again for each row.
    is_observed: bool,
    /// The executions that this one stands for. `access` is for them all.
    weight: u32,
}

/// The innermost last.
static QUERIES: ProcessLocal<RefCell<Vec<Query>>> = ProcessLocal::new(RefCell::new(Vec::new()));

/// Whether PostgreSQL reads this relation through a ring of buffers, and so keeps none of it.
/// `None` if no running query names it. A file hook may call this.
pub fn scans_through_ring(relation: RelationName) -> Option<bool> {
    find(relation).as_ref().map(is_through_ring)
}

fn is_through_ring(Access { usage, .. }: &Access) -> bool {
    let is_large = usage.blocks as usize > shared_buffers() / 4;
    is_large && usage.scanned > 0.0 && usage.scanned >= usage.random
}

/// Tells I/O workers of a query that begins, with 1, or ends, with -1.
fn add_readers(shared: &Shared, ranges: &[Range], queries: i32) {
    for parts in ranges
        .chunk_by(is_same_relation)
        .filter(|_| version::HAS_IO_WORKERS)
    {
        let access = &parts[0].access;
        let relation = match queries {
            1.. => shared.relations.find_or_add(access.relation),
            _ => shared.relations.find(access.relation),
        };
        if let Some(relation) = relation {
            relation.readers.add(is_through_ring(access), queries);
        }
    }
}

/// Whether a query that reads any relation is under way. A file hook may call this.
pub fn is_running() -> bool {
    QUERIES
        .try_borrow()
        .is_ok_and(|queries| !queries.is_empty())
}

/// The relation's first range, which is [`mlcache_protocol::Part::Main`] if the plan reads that.
fn find(relation: RelationName) -> Option<Access> {
    let queries = QUERIES.try_borrow().ok()?;
    queries.iter().rev().find_map(|Query { ranges, .. }| {
        let first = ranges.partition_point(|range| range.access.relation < relation);
        Some(ranges.get(first)?.access).filter(|access| access.relation == relation)
    })
}

pub fn begin(shared: &Shared, state: &pg_sys::EState, accesses: Vec<Access>, weight: u32) {
    if accesses.is_empty() {
        return;
    }
    let id = std::ptr::from_ref(state).addr();
    // SAFETY: the context goes with the query, also after an error, when `ExecutorEnd` does not run.
    unsafe { when_reset(state.es_query_cxt, gone, id) };
    let range = |mut access: Access| {
        access.usage.multiply(weight.into());
        Range {
            access,
            begun: join_profile(shared, &access),
            before: None,
            is_observed: false,
            weight,
        }
    };
    let mut ranges = Vec::from_iter(accesses.into_iter().map(range));
    for parts in ranges.chunk_by_mut(is_same_relation) {
        let (outer, first) = (find(parts[0].access.relation), &mut parts[0]);
        first.before = outer
            .is_none()
            .then(|| buffer_hits::of_relation(first.access.oid));
        first.is_observed = !first.access.is_written && outer.is_none_or(|outer| !outer.is_written);
    }
    add_readers(shared, &ranges, 1);
    QUERIES.borrow_mut().push(Query { id, ranges });
}

fn is_same_relation(a: &Range, b: &Range) -> bool {
    a.access.relation == b.access.relation
}

/// What a running query's plan accesses.
pub fn accesses(state: &pg_sys::EState) -> Vec<Access> {
    let mut accesses = Vec::new();
    with_ranges(state, |ranges| {
        accesses.extend(ranges.iter().map(|range| range.access));
    });
    accesses.sort_by_key(|access: &Access| access.relation);
    accesses
}

/// A query has begun once more for each partition that it chose while it ran.
fn with_ranges(state: &pg_sys::EState, mut work: impl FnMut(&[Range])) {
    let id = std::ptr::from_ref(state).addr();
    for query in QUERIES.borrow().iter().filter(|query| query.id == id) {
        work(&query.ranges);
    }
}

/// The query has ended well. `late` are accesses that its plan did not show.
pub fn finish(shared: &Shared, state: &pg_sys::EState, late: Vec<Access>) {
    for access in &late {
        join_profile(shared, access);
    }
    with_ranges(state, |ranges| {
        for parts in ranges.chunk_by(is_same_relation) {
            count(shared, parts);
        }
    });
}

/// Counts what the query did with one relation. PostgreSQL does not tell its parts apart, so they
/// are taken to have had the shares that the plan gave them.
fn count(shared: &Shared, parts: &[Range]) {
    let Range {
        access,
        before,
        is_observed,
        weight,
        ..
    } = parts[0];
    let done = before.map_or(Some(Counts::default()), |before| {
        buffer_hits::of_relation(access.oid).since(before)
    });
    let Some((done, state)) = done.zip(shared.relations.find_or_add(access.relation)) else {
        return;
    };
    if done.hits > 0 {
        state
            .counters
            .buffer_hits
            .fetch_add(done.hits * u64::from(weight), Relaxed);
    }
    if is_observed && needs_hints(&access) && buffer_hits::are_counted() {
        let predicted = |range: &Range| range.access.usage.scanned + range.access.usage.random;
        let all: f64 = parts.iter().map(predicted).sum();
        for part in parts {
            // A parallel worker adds what it read, and its leader the prediction for them all.
            let own = part.begun.map_or(0.0, |_| predicted(part));
            state.range(part.access.part).profile.observe(
                own,
                done.accesses as f64 * f64::from(weight) * predicted(part) / all,
            );
        }
    }
}

/// Catalogs are mostly read without plans, so hints about them would mislead.
fn needs_hints(access: &Access) -> bool {
    access.oid >= pg_sys::FirstNormalObjectId && settings::ENABLED.get()
}

/// A parallel query's leader has spoken for its workers.
fn join_profile(shared: &Shared, access: &Access) -> Option<Begun> {
    if !needs_hints(access) || is_parallel_worker() {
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
    let (ranges, Some(shared)) = (queries.remove(position).ranges, shared::get()) else {
        return;
    };
    add_readers(shared, &ranges, -1);
    for Range { access, begun, .. } in ranges {
        if let Some(begun) = begun
            && let Some(relation) = shared.relations.find(access.relation)
        {
            relation.range(access.part).profile.end(begun);
        }
    }
}
