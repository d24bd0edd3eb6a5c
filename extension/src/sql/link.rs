//! The state of the link to the tier, and what the automatic settings have chosen.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mlcache_protocol::PAGE_BYTES;
use pgrx::prelude::*;

use super::{bigint, preloaded, text};
use crate::io;
use crate::settings::{self, OsCache};
use crate::shared::{OsCacheRole, Shared};

/// Why this session does not use the tier at all, if it does not.
fn why_off() -> Option<&'static str> {
    if !io::is_intercepted() {
        Some("the file calls could not be redirected; the server's log says why")
    } else if settings::with_proxy_socket(|path| path.as_os_str().is_empty()) {
        Some("mlcache.proxy_socket is empty")
    } else {
        (!settings::is_enabled()).then_some("mlcache.enabled is off")
    }
}

pub(super) fn state(shared: &Shared) -> &'static str {
    match why_off() {
        Some(_) => "off",
        None if shared.link.is_up() => "up",
        None => "down",
    }
}

#[pg_extern]
fn read_link() -> TableIterator<
    'static,
    (
        name!(state, &'static str),
        name!(since, Option<TimestampWithTimeZone>),
        name!(reason, Option<Vec<u8>>),
        name!(outages, i64),
        name!(down_time_ms, f64),
        name!(read_share, f64),
        name!(shed_reads, i64),
        name!(is_direct, bool),
    ),
> {
    let shared = preloaded();
    let (outages, state) = (&shared.outages, state(shared));
    let since = outages.changed_at().filter(|_| why_off().is_none());
    let reason = why_off().map(str::to_owned).or_else(|| outages.reason());
    TableIterator::once((
        state,
        since.and_then(|time| time.try_into().ok()),
        reason.as_deref().map(text),
        bigint(outages.count()),
        outages.down_micros() as f64 / 1000.0,
        if state == "up" {
            shared.pace.shedding.share()
        } else {
            0.0
        },
        bigint(shared.pace.shed_reads.load(Relaxed)),
        state == "up" && shared.link.pool().is_some(),
    ))
}

#[pg_extern]
fn read_modes() -> TableIterator<
    'static,
    (
        name!(os_cache, &'static str),
        name!(data_bytes, i64),
        name!(room_bytes, i64),
        name!(is_dormant, bool),
        name!(is_steering, bool),
    ),
> {
    let shared = preloaded();
    let (modes, is_dormant) = (&shared.modes, io::dormancy(shared).is_some());
    let os_cache = match modes.role() {
        _ if settings::os_cache() == OsCache::Bypass || io::is_direct() => "bypassed",
        OsCacheRole::Replaced if settings::os_cache() == OsCache::Auto && state(shared) == "up" => {
            "replaced"
        }
        OsCacheRole::Sufficient => "sufficient",
        _ => "preferred",
    };
    let bytes = |blocks: &AtomicU64| bigint(blocks.load(Relaxed).saturating_mul(PAGE_BYTES as u64));
    TableIterator::once((
        os_cache,
        bytes(&modes.data_blocks),
        bytes(&modes.room_blocks),
        is_dormant,
        modes.is_steering.load(Relaxed) && !is_dormant,
    ))
}
