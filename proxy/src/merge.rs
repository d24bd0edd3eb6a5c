//! Divides a report between servers, and adds up what they say.

use std::cmp::Reverse;
use std::hash::Hash;

use foldhash::HashMap;
use mlcache_protocol::{MAX_INSTANCES, MAX_LISTED_PARTITIONS, Placement, Report, Status};

/// `parts` has the server's part of each hinted range, and `overall` its part of everything.
pub fn divide(report: &Report, parts: &[f64], overall: f64) -> Report {
    let of = |blocks: u32, part: f64| (f64::from(blocks) * part).round() as u32;
    let mut own = report.clone();
    own.buffers = of(own.buffers, overall);
    for (hint, &part) in own.hints.iter_mut().zip(parts) {
        (hint.blocks, hint.held_above) = (of(hint.blocks, part).max(1), of(hint.held_above, part));
        hint.accesses *= part;
    }
    if let Some(proxy) = &mut own.proxy {
        (proxy.blocks, proxy.life) = (
            of(proxy.blocks, overall),
            proxy.life.map(|life| life * overall),
        );
        proxy
            .allocated
            .iter_mut()
            .zip(parts)
            .for_each(|(blocks, &part)| *blocks = of(*blocks, part));
    }
    own
}

pub fn placements(mut all: Placement, one: Placement) -> Placement {
    for (all, one) in all.ranges.iter_mut().zip(one.ranges) {
        all.server_allocated = all.server_allocated.saturating_add(one.server_allocated);
        all.server_cached = all.server_cached.saturating_add(one.server_cached);
        all.shared |= one.shared;
        all.absent &= one.absent;
        all.wants = all.wants.or(one.wants);
    }
    all.others = all.others.or(one.others);
    all.refuses_demotions &= one.refuses_demotions;
    all.tracing |= one.tracing;
    all.replaces_os_cache &= one.replaces_os_cache;
    all
}

/// Adds each of `more` to the one in `all` with its key, or else appends it.
fn unite<T, K: Hash + Eq>(
    all: &mut Vec<T>,
    more: Vec<T>,
    key: impl Fn(&T) -> K,
    add: impl Fn(&mut T, T),
) {
    let mut places = HashMap::from_iter(all.iter().map(&key).zip(0..));
    for one in more {
        match *places.entry(key(&one)).or_insert(all.len()) {
            place if place < all.len() => add(&mut all[place], one),
            _ => all.push(one),
        }
    }
}

/// A server's counts may be anything.
macro_rules! add {
    ($all:expr, $one:expr; $($field:ident),+) => {{
        $($all.$field = $all.$field.saturating_add($one.$field);)+
    }};
}

pub fn statuses(mut all: Status, one: Status) -> Status {
    for (all, one) in [
        (&mut all.version, one.version),
        (&mut all.policy, one.policy),
    ] {
        if *all != one {
            "mixed".clone_into(all);
        }
    }
    add!(all, one; capacity_blocks, cached_blocks, rejected_pages);
    add!(all.totals, one.totals; reads, hits, stores);
    // Every server hears all of an instance's counters.
    unite(
        &mut all.instances,
        one.instances,
        |instance| instance.id,
        |all, one| {
            add!(all, one; share_blocks, cached_blocks);
            all.writes_by_cause = std::array::from_fn(|cause| {
                all.writes_by_cause[cause].saturating_add(one.writes_by_cause[cause])
            });
        },
    );
    unite(
        &mut all.partitions,
        one.partitions,
        |partition| partition.range,
        |all, one| {
            add!(all, one; blocks, hits);
            (all.shared, all.clients) = (all.shared || one.shared, all.clients.max(one.clients));
        },
    );
    unite(
        &mut all.cached,
        one.cached,
        |cached| cached.range,
        |all, one| add!(all, one; blocks),
    );
    unite(
        &mut all.lower,
        one.lower,
        |lower| lower.level.clone(),
        |all, one| add!(all, one; hits, stores, errors),
    );
    unite(
        &mut all.sizing,
        one.sizing,
        |at| at.factor.to_bits(),
        |all, one| {
            let weighed =
                |a: f64, b: f64| (a * all.reads + b * one.reads) / (all.reads + one.reads);
            all.hit_ratio = all
                .hit_ratio
                .zip(one.hit_ratio)
                .map(|(a, b)| weighed(a, b))
                .or(all.hit_ratio)
                .or(one.hit_ratio);
            all.reads += one.reads;
            add!(all, one; blocks);
        },
    );
    all.instances.sort_by(|a, b| a.name.cmp(&b.name));
    all.instances.truncate(MAX_INSTANCES);
    all.partitions
        .sort_by_key(|partition| (Reverse(partition.blocks), partition.range));
    all.partitions.truncate(MAX_LISTED_PARTITIONS);
    all.cached
        .sort_by_key(|cached| (Reverse(cached.blocks), cached.range));
    all.cached.truncate(MAX_LISTED_PARTITIONS);
    all
}
