//! The server alone, over TCP on loopback.

use std::time::Duration;

use mlcache_policy::ReadMode;
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, HEADER_BYTES, Header, Kind, PAGE_BYTES, PageRequest, ReadItem,
};
use mlcache_sandbox::Sandbox;
use zerocopy::IntoBytes;

use super::echo::EchoServer;
use super::load::{Dialect, Load, Measured};
use super::peers::Peer;
use crate::bench::pages::{self, INSTANCE, STAMP_BYTES};
use crate::bench::rounds::Rounds;
use crate::table;

const STORED: u32 = 16_384;
const SPAN: Duration = Duration::from_millis(100);
/// Pages in a request, and connections.
const CASES: [(usize, u64); 4] = [(1, 1), (1, 16), (32, 1), (32, 16)];
const NAMES: [&str; 4] = ["mlcache", "memcached", "Redis", "bare echo"];

struct Mlcache {
    names: Vec<PageRequest>,
    /// The echo sends zeros.
    is_echo: bool,
}

impl Dialect for Mlcache {
    fn ask(&self, pages: &[u32], out: &mut Vec<u8>) {
        let header = Header {
            kind: Kind::Read,
            request: 1,
            instance: INSTANCE,
        };
        header.write_with(out, |out| {
            for &page in pages {
                out.extend(
                    ReadItem::new(self.names[page as usize], ReadMode::ReadSave, false).as_bytes(),
                );
            }
        });
    }

    fn reply_bytes(&self, pages: usize) -> (usize, usize) {
        (HEADER_BYTES + pages * (ANSWER_HEAD_BYTES + PAGE_BYTES), 0)
    }

    fn stamp(&self, page: u32) -> [u8; STAMP_BYTES] {
        if self.is_echo { 0 } else { page }.to_le_bytes()
    }
}

pub fn run(sandbox: &Sandbox, rounds: u32) -> anyhow::Result<String> {
    let (_memcached, memcached) = Peer::Memcached.start(sandbox, STORED)?;
    let (_redis, redis) = Peer::Redis.start(sandbox, STORED)?;
    let server = sandbox.server(&["--memory", "256MB", "--direct-reads", "off"])?;
    let names = pages::store(&server, STORED)?;
    let [ours, echoed] = [false, true].map(|is_echo| Mlcache {
        names: names.clone(),
        is_echo,
    });
    let mut rows = Vec::new();
    for (batch, connections) in CASES {
        let echo = EchoServer::start(sandbox, batch)?;
        let contenders: [(&dyn Dialect, &str); 4] = [
            (&ours, server.address()),
            (&Peer::Memcached, &memcached),
            (&Peer::Redis, &redis),
            (&echoed, &echo.address),
        ];
        let loads =
            contenders.map(|(dialect, address)| Load::new(dialect, address, connections, STORED));
        let mut loads: Vec<Load<'_>> = loads.into_iter().collect::<anyhow::Result<_>>()?;
        let rounds = Rounds::run(rounds, loads.len(), |each| loads[each].run(batch, SPAN))?;
        rows.extend(NAMES.iter().enumerate().map(|(each, name)| {
            let ratio = |figure: fn(&Measured) -> f64| match each {
                0 => String::new(),
                _ => rounds.ratio(|round| figure(&round[0]) / figure(&round[each])),
            };
            [
                (*name).to_owned(),
                batch.to_string(),
                connections.to_string(),
                format!("{:.0}", rounds.median(|round| round[each].pages_per_second)),
                ratio(|measured| measured.pages_per_second),
                format!("{:.0}", rounds.median(|round| round[each].p99_micros)),
                ratio(|measured| measured.p99_micros),
            ]
        }));
    }
    let header = [
        "server",
        "pages",
        "connections",
        "pages/s",
        "ours, times that",
        "p99 µs",
        "ours, times that",
    ];
    Ok(table::render(header, 1, rows))
}
