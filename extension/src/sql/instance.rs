//! This instance's counters and hints.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use std::sync::atomic::Ordering::Relaxed;

use mlcache_hinting::{Advice, Usage};
use mlcache_policy::Hint;
use mlcache_protocol::{Part, RangeName};
use pgrx::prelude::*;
use pgrx::{PgRelation, pg_sys::Oid};

use super::{counter_array, fail, oids, preloaded, required, text};
use crate::identity;
use crate::plans::{self, Freshness};

#[pg_extern]
fn read_stats() -> TableIterator<
    'static,
    (
        name!(instance, Vec<u8>),
        name!(tier, &'static str),
        name!(counts, Vec<i64>),
    ),
> {
    let shared = preloaded();
    let tier = super::link::state(shared);
    let counts = counter_array(&shared.counts());
    TableIterator::once((text(&identity::name()), tier, counts))
}

#[pg_extern]
fn read_relations() -> TableIterator<
    'static,
    (
        name!(database, Oid),
        name!(relfilenode, Oid),
        name!(counts, Vec<i64>),
    ),
> {
    TableIterator::new(preloaded().relations.iter().map(|(name, relation)| {
        let (database, relfilenode) = oids(name);
        let counts = relation.counters.map(|counter| counter.load(Relaxed));
        (database, relfilenode, counter_array(&counts))
    }))
}

#[pg_extern]
fn read_ranges() -> TableIterator<
    'static,
    (
        name!(database, Oid),
        name!(relfilenode, Oid),
        name!(part, &'static str),
        name!(pattern, &'static str),
        name!(blocks, i64),
        name!(accesses, f64),
        name!(marginal_gain, f64),
        name!(advised, bool),
        name!(buffer_blocks, i64),
        name!(placed, Option<Vec<i64>>),
        name!(shared, Option<bool>),
        name!(predicted, f64),
        name!(observed, f64),
    ),
> {
    let shared = preloaded();
    let mut ranges = Vec::new();
    for (name, relation) in shared.relations.iter() {
        let hint = |part: Part| relation.hint(shared.identity.range(name, part), part);
        let hints = Part::ALL.into_iter().filter_map(hint);
        ranges.extend(hints.map(|hint| (hint, relation)));
    }
    let total = Hint::total_accesses(ranges.iter().map(|(hint, _)| hint));
    TableIterator::new(ranges.into_iter().map(move |(hint, state)| {
        let RangeName { relation, part, .. } = hint.range;
        let (database, relfilenode) = oids(relation);
        let (predicted, observed) = state.range(part).profile.record();
        let placement = state.range(part).placement();
        let placement = placement.filter(|_| shared.link.is_up());
        let placed = placement.map(|placed| {
            let proxy = [placed.proxy_allocated, placed.proxy_cached];
            let server = [placed.server_allocated, placed.server_cached];
            proxy.into_iter().chain(server).map(i64::from).collect()
        });
        (
            database,
            relfilenode,
            part.as_str(),
            hint.pattern.as_str(),
            hint.blocks.into(),
            hint.accesses,
            hint.marginal_gain(total),
            part == Part::Main && state.advice.is_set(),
            hint.held_above.into(),
            placed,
            placement.map(|placed| placed.shared),
            predicted,
            observed,
        )
    }))
}

#[pg_extern]
fn set_hint(
    relation: Option<Oid>,
    pattern: Option<&[u8]>,
    skew: Option<Vec<Option<f64>>>,
    weight: Option<f64>,
) {
    let shared = preloaded();
    let pattern = String::from_utf8_lossy(required(pattern, "pattern"));
    let percentage = |value: Option<f64>| required(value, "a percentage of skew");
    let skew = skew.map(|skew| Vec::from_iter(skew.into_iter().map(percentage)));
    let advice = Advice::new(&pattern, skew.as_deref(), required(weight, "weight"));
    let advice = advice.unwrap_or_else(|cause| {
        fail(
            PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            cause.to_string(),
            "For example: SELECT mlcache.set_hint('orders', 'skewed', '{{90,10}}').",
        )
    });
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: it is opened under a lock, and a missing relation is PostgreSQL's own error.
    let open = unsafe { PgRelation::with_lock(required(relation, "relation"), lock) };
    let Some(measured) = plans::measure(&open, Freshness::Now) else {
        fail(
            PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
            "the relation is temporary or has no files of its own",
            "Name a table, a partition, a materialized view or an index.",
        )
    };
    let Some(state) = shared.relations.find_or_add(measured.name) else {
        fail(
            PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            "mlcache tracks too many relations to take a hint for this one",
            "Its pages are still cached, without hints.",
        )
    };
    state.advice.set(&advice);
    // One access, so that the hint shows before any query has used the relation.
    let profile = &state.range(Part::Main).profile;
    if state.advice.is_set() && profile.usage().is_none() {
        let usage = Usage {
            blocks: measured.blocks,
            random: 1.0,
            ..Usage::default()
        };
        profile.begin(&usage, Part::Main);
    }
    shared.alarm.announce();
}

#[pg_extern]
fn reset_stats() {
    let shared = preloaded();
    shared.counters.map(|counter| counter.store(0, Relaxed));
    for (_, relation) in shared.relations.iter() {
        relation.reset_counters();
    }
    shared.alarm.announce();
}
