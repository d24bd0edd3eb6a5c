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
const RANGE: RangeName = RangeName {
    system: 1,
    relation: RelationName {
        database: 1,
        relfilenode: 1,
    },
    part: Part::Main,
};

pub fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(10)
}

/// Fills in this many different pages, and returns their names once the server has handled them.
pub fn store(server: &Daemon, blocks: u32) -> anyhow::Result<Vec<PageRequest>> {
    let mut connection = Connection::unix(server.socket(), INSTANCE)?;
    let (mut names, mut body, mut page) = (Vec::new(), Vec::new(), Page([0x5a; _]));
    for first in (0..blocks).step_by(MAX_PAGES) {
        interrupt::check()?;
        body.clear();
        for block in (first..blocks).take(MAX_PAGES) {
            page.0[..4].copy_from_slice(&block.to_le_bytes());
            let request = PageRequest {
                name: PageName::new(RANGE, Fork::Main, block),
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
