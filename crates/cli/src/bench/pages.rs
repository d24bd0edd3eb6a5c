//! Made-up pages, put straight into a server.

use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    Fork, InstanceId, Kind, MAX_PAGES, Offer, Page, PageName, PageRequest, Part, RangeName,
    RelationName,
};
use mlcache_sandbox::Daemon;

use crate::interrupt;

pub const INSTANCE: InstanceId = InstanceId(1);
/// A page starts with its number.
pub const STAMP_BYTES: usize = size_of::<u32>();

pub fn range(relfilenode: u32) -> RangeName {
    RangeName {
        system: 1,
        relation: RelationName {
            database: 1,
            relfilenode,
        },
        part: Part::Main,
    }
}

pub fn content(number: u32) -> Page {
    let mut page = Page([0x5a; _]);
    page.0[..STAMP_BYTES].copy_from_slice(&number.to_le_bytes());
    page
}

pub fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(10)
}

/// Fills in this many different pages, and returns their names once the server has handled them.
pub fn store(server: &Daemon, blocks: u32) -> anyhow::Result<Vec<PageRequest>> {
    let mut connection = Connection::unix(server.socket(), INSTANCE)?;
    let (mut names, mut body) = (Vec::new(), Vec::new());
    for first in (0..blocks).step_by(MAX_PAGES) {
        interrupt::check()?;
        body.clear();
        for block in (first..blocks).take(MAX_PAGES) {
            let mut page = content(block);
            let request = PageRequest {
                name: PageName::new(range(1), Fork::Main, block),
                digest: page.digest(),
            };
            Offer::new(request, Arrival::Fill(ReadMode::ReadSave), false).write(&mut body, &page);
            names.push(request);
        }
        connection.send(Kind::Store, &body, deadline())?;
    }
    connection.ping(deadline())?;
    Ok(names)
}
