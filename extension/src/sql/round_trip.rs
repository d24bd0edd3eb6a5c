//! For `mlcache doctor`: sends a made-up page to the tier from this backend, and reads it back.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use std::time::{Duration, Instant, SystemTime};

use mlcache_client::{Connection, Error};
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    Fork, Kind, Offer, Page, PageName, PageRequest, Part, ReadItem, RelationName, Source,
};
use pgrx::prelude::*;
use zerocopy::FromZeros;

use super::{preloaded, text};
use crate::settings;
use crate::shared::Shared;
use crate::worker::CONTROL_TIMEOUT;

/// The page and the read take different connections to the server, so the read may come first.
const TRIES: u32 = 20;
const BETWEEN_TRIES: Duration = Duration::from_millis(10);

/// `outcome` is `verified`, `declined`, `unavailable`, `corrupt` or `failed`. Only the last has a cause.
#[pg_extern]
fn round_trip() -> TableIterator<
    'static,
    (
        name!(outcome, &'static str),
        name!(cause, Option<Vec<u8>>),
        name!(time_ms, Option<f64>),
    ),
> {
    TableIterator::once(match try_round_trip(preloaded()) {
        Ok((outcome, took)) => (outcome, None, Some(took.as_secs_f64() * 1e3)),
        Err(cause) => ("failed", Some(text(&cause.to_string())), None),
    })
}

fn try_round_trip(shared: &Shared) -> Result<(&'static str, Duration), Error> {
    let deadline = Instant::now() + CONTROL_TIMEOUT;
    let mut connection =
        settings::with_proxy_socket(|socket| Connection::unix(socket, shared.identity.instance))?;
    connection.ping(deadline)?;
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_nanos()
        .to_le_bytes();
    let mut page = Page(std::array::from_fn(|byte| now[byte % now.len()]));
    // No relation has these numbers.
    let range = shared
        .identity
        .range(RelationName::new_zeroed(), Part::Main);
    let request = PageRequest {
        name: PageName::new(range, Fork::Main, 0),
        digest: page.digest(),
    };
    let mut body = Vec::new();
    Offer::new(request, Arrival::Fill(ReadMode::ReadSave), false).write(&mut body, &page);
    connection.send(Kind::Store, &body, deadline)?;

    let (item, mut found, mut took) = (
        ReadItem::new(request, ReadMode::ReadSave, false),
        Page::ZEROS,
        Duration::ZERO,
    );
    for _ in 0..TRIES {
        std::thread::sleep(BETWEEN_TRIES);
        let started = Instant::now();
        let (source, _) = connection.read_page(&item, &mut found, deadline)?;
        took = started.elapsed();
        match source {
            Source::Unavailable => return Ok(("unavailable", took)),
            Source::Miss | Source::Wanted => {}
            _ if found.digest() == request.digest => return Ok(("verified", took)),
            _ => return Ok(("corrupt", took)),
        }
    }
    Ok(("declined", took))
}
