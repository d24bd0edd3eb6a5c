//! Made-up pages, and a client's part in the protocol.

use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Fork, InstanceId, Kind, MAX_PAGES, Offer, PAGE_BYTES, Page, PageName,
    PageRequest, Part, RangeName, ReadItem, RelationName, Source,
};
use mlcache_sandbox::Daemon;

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

/// Reads these blocks as an instance does, and fills each miss that is wanted. Returns the share that hit.
pub fn read_through(connection: &mut Connection, blocks: impl IntoIterator<Item = u32>) -> f64 {
    let (mut reads, mut hits, mut body) = (0, 0, Vec::new());
    for block in blocks {
        let source = read(connection, block);
        (reads, hits) = (reads + 1, hits + u32::from(source.is_hit()));
        if source == Source::Wanted {
            let (request, bytes) = page(block);
            body.clear();
            Offer::new(request, Arrival::Fill(ReadMode::ReadSave), false).write(&mut body, &bytes);
            connection.send(Kind::Store, &body, soon()).unwrap();
        }
    }
    f64::from(hits) / f64::from(reads)
}

/// The share of these blocks that hit, asked for in batches. None may be wrong or unavailable.
pub fn hit_share(connection: &mut Connection, blocks: std::ops::Range<u32>) -> f64 {
    let (mut hits, mut body) = (0, vec![0; MAX_PAGES * (ANSWER_HEAD_BYTES + PAGE_BYTES)]);
    for batch in Vec::from_iter(blocks.clone()).chunks(50) {
        let items = Vec::from_iter(
            batch
                .iter()
                .map(|&block| ReadItem::new(page(block).0, ReadMode::ReadSave, false)),
        );
        for (answer, &block) in connection
            .read_pages(&items, &mut body, soon())
            .unwrap()
            .zip(batch)
        {
            assert!(
                answer.source != Source::Unavailable
                    && answer.page.is_none_or(|got| *got == page(block).1)
            );
            hits += u32::from(answer.source.is_hit());
        }
    }
    f64::from(hits) / blocks.len() as f64
}

pub fn connect(daemon: &Daemon, instance: u64) -> Connection {
    Connection::unix(daemon.socket(), InstanceId(instance)).unwrap()
}
