//! The page map's use of its memory.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use pgrx::prelude::*;

use super::{bigint, preloaded};
use crate::settings;

#[pg_extern]
fn read_page_map() -> TableIterator<
    'static,
    (
        name!(known_blocks, i64),
        name!(capacity_blocks, i64),
        name!(used_bytes, i64),
        name!(reserved_bytes, i64),
        name!(evicted_blocks, i64),
    ),
> {
    let usage = preloaded().map.usage();
    TableIterator::once((
        bigint(usage.known_blocks),
        settings::TRACKED_BLOCKS.get().into(),
        bigint(usage.used_bytes),
        bigint(usage.reserved_bytes),
        bigint(usage.evicted_blocks),
    ))
}
