//! What the server says about all instances, its partitions and its size.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use std::time::Instant;

use mlcache_client::Connection;
use mlcache_protocol::{InstanceStatus, PartitionStatus, Prediction, ServerStatus, Status};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use super::{bigint, counter_array, oids, preloaded, text};
use crate::shared::Shared;
use crate::worker::CONTROL_TIMEOUT;
use crate::{identity, settings};

/// `None`, after a warning, if the server cannot be asked.
fn status(shared: &Shared) -> Option<Status> {
    let socket = settings::with_proxy_socket(std::path::Path::to_owned);
    if socket.as_os_str().is_empty() {
        warning!("mlcache: mlcache.proxy_socket is empty, so there is no cache to ask");
        return None;
    }
    let status = Connection::unix(&socket, shared.identity.instance)
        .and_then(|mut connection| connection.status(Instant::now() + CONTROL_TIMEOUT));
    let warn = |cause: &mlcache_client::Error| {
        let message = format!("mlcache: the tier at {socket:?} is down: {cause}");
        warning!(
            "{}",
            message.replace(|c: char| !c.is_ascii() || c.is_control(), "?")
        );
    };
    status.inspect_err(warn).ok()
}

/// This instance's row is live, and is there even if the tier is down.
#[pg_extern]
fn read_instances() -> TableIterator<
    'static,
    (
        name!(instance, Vec<u8>),
        name!(is_local, bool),
        name!(counts, Vec<i64>),
        name!(share, Option<f64>),
        name!(cached_blocks, Option<i64>),
    ),
> {
    let shared = preloaded();
    let (instances, capacity) =
        status(shared).map_or((Vec::new(), 1), |s| (s.instances, s.capacity_blocks));
    let share = |of: &InstanceStatus| f64::from(of.share_blocks) / f64::from(capacity.max(1));
    let cached = |of: &InstanceStatus| i64::from(of.cached_blocks);
    let is_local = |of: &&InstanceStatus| of.id == shared.identity.instance;

    let local = instances.iter().find(is_local);
    let (name, counts) = (text(&identity::name()), counter_array(&shared.counts()));
    let mut rows = vec![(name, true, counts, local.map(share), local.map(cached))];
    rows.extend(instances.iter().filter(|of| !is_local(of)).map(|other| {
        let (name, counts) = (text(&other.name), counter_array(&other.counters));
        (name, false, counts, Some(share(other)), Some(cached(other)))
    }));
    TableIterator::new(rows)
}

#[pg_extern]
fn read_partitions() -> TableIterator<
    'static,
    (
        name!(system, Option<i64>),
        name!(is_local, bool),
        name!(database, Option<Oid>),
        name!(relfilenode, Option<Oid>),
        name!(part, Option<&'static str>),
        name!(blocks, i64),
        name!(policy, &'static str),
        name!(shared, bool),
        name!(clients, i64),
        name!(hits, i64),
    ),
> {
    let shared = preloaded();
    let row = |partition: PartitionStatus| {
        let range = partition.range;
        let (database, relfilenode) = range.map(|range| oids(range.relation)).unzip();
        (
            // As `pg_control_system()` shows it.
            range.map(|range| range.system.cast_signed()),
            range.is_some_and(|range| range.system == shared.identity.system),
            database,
            relfilenode,
            range.map(|range| range.part.as_str()),
            partition.blocks.into(),
            partition.replacement.as_str(),
            partition.shared,
            partition.clients.into(),
            bigint(partition.hits),
        )
    };
    let partitions = status(shared).map_or(Vec::new(), |status| status.partitions);
    TableIterator::new(partitions.into_iter().map(row))
}

#[pg_extern]
fn read_sizing() -> TableIterator<
    'static,
    (
        name!(factor, f64),
        name!(blocks, i64),
        name!(hit_ratio, Option<f64>),
        name!(reads, i64),
    ),
> {
    let row = |at: Prediction| (at.factor, bigint(at.blocks), at.hit_ratio, at.reads as i64);
    TableIterator::new(
        status(preloaded())
            .unwrap_or_default()
            .sizing
            .into_iter()
            .map(row),
    )
}

/// A server that is asked on its own socket does not say its address.
#[pg_extern]
fn read_servers() -> TableIterator<
    'static,
    (
        name!(address, Option<Vec<u8>>),
        name!(is_up, bool),
        name!(capacity_blocks, i64),
        name!(cached_blocks, i64),
        name!(reads, i64),
        name!(hits, i64),
    ),
> {
    let row = |server: ServerStatus| {
        let ServerStatus {
            address,
            is_up,
            capacity_blocks,
            cached_blocks,
            totals,
        } = server;
        let address = (!address.is_empty()).then(|| text(&address));
        (
            address,
            is_up,
            capacity_blocks.into(),
            cached_blocks.into(),
            bigint(totals.reads),
            bigint(totals.hits),
        )
    };
    let servers = status(preloaded()).map_or(Vec::new(), |status| match status.servers[..] {
        [] => vec![status.as_server(String::new())],
        _ => status.servers,
    });
    TableIterator::new(servers.into_iter().map(row))
}
