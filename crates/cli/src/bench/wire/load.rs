//! The one load generator. Each connection has a thread, and one request under way.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use mlcache_protocol::PAGE_BYTES;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::bench::pages::STAMP_BYTES;

const PATIENCE: Duration = Duration::from_secs(10);

/// How a contender is asked for pages, all of which it has.
pub trait Dialect: Sync {
    /// Appends a request for these pages.
    fn ask(&self, pages: &[u32], out: &mut Vec<u8>);
    /// The size of the reply for this many, and how many of its bytes follow the last page.
    fn reply_bytes(&self, pages: usize) -> (usize, usize);
    /// What the page starts with.
    fn stamp(&self, page: u32) -> [u8; STAMP_BYTES] {
        page.to_le_bytes()
    }
}

pub struct Measured {
    pub pages_per_second: f64,
    pub p99_micros: f64,
}

pub struct Load<'a> {
    dialect: &'a dyn Dialect,
    connections: Vec<(TcpStream, StdRng)>,
    stored: u32,
}

impl<'a> Load<'a> {
    pub fn new(
        dialect: &'a dyn Dialect,
        address: &str,
        connections: u64,
        stored: u32,
    ) -> anyhow::Result<Self> {
        let connection = |seed: u64| Ok((connect(address)?, StdRng::seed_from_u64(seed)));
        let connections = (0..connections)
            .map(connection)
            .collect::<anyhow::Result<_>>()?;
        Ok(Self {
            dialect,
            connections,
            stored,
        })
    }

    /// Asks for random pages, this many in each request.
    pub fn run(&mut self, batch: usize, span: Duration) -> anyhow::Result<Measured> {
        let (dialect, stored, started) = (self.dialect, self.stored, Instant::now());
        let work = |(stream, random): &mut (TcpStream, StdRng)| {
            let (reply_bytes, tail) = dialect.reply_bytes(batch);
            let (mut pages, mut request, mut reply) =
                (vec![0; batch], Vec::new(), vec![0; reply_bytes]);
            let mut times = Vec::new();
            while times.is_empty() || started.elapsed() < span {
                pages.fill_with(|| random.random_range(0..stored));
                request.clear();
                dialect.ask(&pages, &mut request);
                let sent = Instant::now();
                stream.write_all(&request)?;
                stream.read_exact(&mut reply)?;
                times.push(sent.elapsed());
                let last = &reply[reply_bytes - tail - PAGE_BYTES..];
                ensure!(
                    last.starts_with(&dialect.stamp(pages[batch - 1])),
                    "a reply has the wrong page"
                );
            }
            Ok(times)
        };
        let mut times = Vec::new();
        thread::scope(|scope| {
            let threads = Vec::from_iter(
                self.connections
                    .iter_mut()
                    .map(|each| scope.spawn(|| work(each))),
            );
            for thread in threads {
                times.extend(thread.join().map_err(|_| anyhow!("a client panicked"))??);
            }
            anyhow::Ok(())
        })?;
        let pages_per_second = (times.len() * batch) as f64 / started.elapsed().as_secs_f64();
        times.sort_unstable();
        let p99_micros = times[times.len() * 99 / 100].as_secs_f64() * 1e6;
        Ok(Measured {
            pages_per_second,
            p99_micros,
        })
    }
}

pub fn connect(address: &str) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}
