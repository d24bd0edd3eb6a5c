//! Made-up pages, and a client's part in the protocol.

use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    Fork, Kind, MAX_PAGES, Offer, PAGE_BYTES, Page, PageName, PageRequest, Part, RangeName,
    ReadItem, RelationName, Source,
};

pub fn soon() -> Instant {
    Instant::now() + Duration::from_secs(10)
}

/// Each million blocks are a relation.
pub fn page(block: u32) -> (PageRequest, Page) {
    let relation = RelationName {
        database: 1,
        relfilenode: 1 + block / 1_000_000,
    };
    let range = RangeName {
        system: 1,
        relation,
        part: Part::Main,
    };
    let mut page = Page([block as u8; PAGE_BYTES]);
    let (name, digest) = (PageName::new(range, Fork::Main, block), page.digest());
    (PageRequest { name, digest }, page)
}

/// Demotes the pages, and returns once the server has handled them.
pub fn store(connection: &mut Connection, pages: impl Iterator<Item = (PageRequest, Page)>) {
    for frame in Vec::from_iter(pages).chunks(MAX_PAGES) {
        let mut body = Vec::new();
        for (request, page) in frame {
            Offer::new(*request, Arrival::Demote, false).write(&mut body, page);
        }
        connection.send(Kind::Store, &body, soon()).unwrap();
    }
    connection.status(soon()).unwrap();
}

/// A hit must have the right bytes.
pub fn read(connection: &mut Connection, block: u32) -> Source {
    let ((request, expected), mut got) = (page(block), Page::ZEROS);
    let item = ReadItem::new(request, ReadMode::ReadSave, false);
    let (source, _) = connection.read_page(&item, &mut got, soon()).unwrap();
    assert!(!source.is_hit() || got == expected);
    source
}
