//! Uniform lookups that go on in the background while something happens to their instance.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use mlcache_sandbox::{Instance, Sandbox};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::interrupt;

const CLIENTS: usize = 4;

/// A stopped instance with the extension, and a table of this many rows as wide as pgbench's accounts.
pub fn origin(sandbox: &Sandbox, rows: i32) -> anyhow::Result<Instance> {
    let mut origin = sandbox.instance("origin", &[])?;
    origin
        .set(&[
            ("autovacuum", "off"),
            ("jit", "off"),
            ("mlcache.enabled", "off"),
        ])
        .start()?;
    let mut client = origin.connect()?;
    client.batch_execute(&format!(
        "CREATE EXTENSION mlcache_hints;
         CREATE TABLE accounts AS
             SELECT id, id % 1000 AS balance, ''::char(88) AS notes FROM (SELECT generate_series(1, {rows}) AS id) ids;
         ALTER TABLE accounts ADD PRIMARY KEY (id)"
    ))?;
    client.batch_execute("VACUUM (FREEZE, ANALYZE) accounts")?;
    origin.stop()?;
    origin.set(&[("mlcache.enabled", "on"), ("mlcache.os_cache", "bypass")]);
    Ok(origin)
}

#[derive(Default)]
struct Tally {
    is_over: AtomicBool,
    lookups: AtomicU64,
    slowest_nanos: AtomicU64,
}

pub struct Traffic {
    tally: Arc<Tally>,
    clients: Vec<JoinHandle<anyhow::Result<()>>>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub per_second: f64,
    pub slowest: Duration,
}

impl Traffic {
    pub fn start(instance: &Instance, rows: i32, seed: u64) -> anyhow::Result<Self> {
        let (tally, clients) = (Arc::default(), Vec::new());
        let mut traffic = Self { tally, clients };
        let mut seeds = StdRng::seed_from_u64(seed);
        for _ in 0..CLIENTS {
            let (mut client, tally) = (instance.connect()?, traffic.tally.clone());
            let mut random = StdRng::from_rng(&mut seeds);
            traffic.clients.push(thread::spawn(move || {
                let lookup = client.prepare("SELECT balance FROM accounts WHERE id = $1")?;
                while !tally.is_over.load(Relaxed) {
                    let (id, started) = (random.random_range(1..=rows), Instant::now());
                    let balance: i32 = client.query_one(&lookup, &[&id])?.get(0);
                    ensure!(balance == id % 1000, "account {id} has a wrong balance");
                    tally
                        .slowest_nanos
                        .fetch_max(started.elapsed().as_nanos() as u64, Relaxed);
                    tally.lookups.fetch_add(1, Relaxed);
                }
                Ok(())
            }));
        }
        Ok(traffic)
    }

    /// Waits this long. The slowest lookup is that since the last sample ended.
    pub fn sample(&self, span: Duration) -> anyhow::Result<Sample> {
        let (before, started) = (self.tally.lookups.load(Relaxed), Instant::now());
        thread::sleep(span);
        interrupt::check()?;
        Ok(Sample {
            per_second: (self.tally.lookups.load(Relaxed) - before) as f64
                / started.elapsed().as_secs_f64(),
            slowest: Duration::from_nanos(self.tally.slowest_nanos.swap(0, Relaxed)),
        })
    }

    /// Fails if any lookup did.
    pub fn stop(self) -> anyhow::Result<()> {
        self.tally.is_over.store(true, Relaxed);
        (self.clients.into_iter())
            .try_for_each(|client| client.join().map_err(|_| anyhow!("a client panicked"))?)
    }
}
