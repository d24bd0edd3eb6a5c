//! The demo's data and queries. The lookups are seeded, so both runs do the same.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use mlcache_sandbox::Instance;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::interrupt;

const CUSTOMERS: i32 = 200_000;
const ROUNDS: u64 = 5;
/// How much of the progress bar a scan is, if a lookup is 1.
const SCAN_WEIGHT: u64 = 500;

pub const SCHEMA: [&str; 4] = [
    "CREATE EXTENSION mlcache_hints",
    "CREATE TABLE customers AS
         SELECT id, id % 997 AS balance, repeat(md5(id::text), 5) AS notes
         FROM generate_series(1, 200000) id;
     ALTER TABLE customers ADD PRIMARY KEY (id)",
    "CREATE TABLE orders AS
         SELECT id, id % 89 AS amount, repeat(md5(id::text), 5) AS notes
         FROM generate_series(1, 240000) id",
    "VACUUM (FREEZE, ANALYZE) customers, orders",
];

/// What one clone does in each round.
pub struct Mix {
    pub name: &'static str,
    lookups: u64,
    scans: u64,
}

pub const CLONES: [Mix; 3] = [
    Mix {
        name: "shop",
        lookups: 3000,
        scans: 0,
    },
    Mix {
        name: "reports",
        lookups: 0,
        scans: 2,
    },
    Mix {
        name: "staging",
        lookups: 1500,
        scans: 1,
    },
];

pub struct Outcome {
    /// For each clone, the sum of all that its queries returned.
    pub answers: Vec<i64>,
    pub reads: i64,
    pub disk_reads: i64,
    pub took: Duration,
}

pub fn run(label: &'static str, clones: &[Instance]) -> anyhow::Result<Outcome> {
    let per_round = CLONES.iter().map(|m| m.lookups + m.scans * SCAN_WEIGHT);
    let style = ProgressStyle::with_template("{msg} [{bar:40}] {percent:>3}% {elapsed}")?;
    let bar = ProgressBar::new(ROUNDS * per_round.sum::<u64>());
    let bar = bar
        .with_style(style.progress_chars("=> "))
        .with_message(label);
    if bar.is_hidden() {
        eprintln!("Running lookups and scans: {}", label.trim_end());
    }
    let started = Instant::now();
    let results = std::thread::scope(|scope| {
        let bar = &bar;
        let seeded = (0..).zip(clones.iter().zip(&CLONES));
        let threads =
            seeded.map(|(seed, (clone, mix))| scope.spawn(move || work(clone, mix, seed, bar)));
        let threads = Vec::from_iter(threads).into_iter();
        let results = threads.map(|thread| thread.join().expect("the work does not panic"));
        results.collect::<anyhow::Result<Vec<[i64; 3]>>>()
    })?;
    bar.finish();
    let [answers, reads, disk_reads] =
        [0, 1, 2].map(|n| results.iter().map(move |result| result[n]));
    Ok(Outcome {
        answers: answers.collect(),
        reads: reads.sum(),
        disk_reads: disk_reads.sum(),
        took: started.elapsed(),
    })
}

/// Returns the sum of the answers, the reads and the disk reads.
fn work(clone: &Instance, mix: &Mix, seed: u64, bar: &ProgressBar) -> anyhow::Result<[i64; 3]> {
    let (mut client, mut random) = (clone.connect()?, StdRng::seed_from_u64(seed));
    let lookup = client.prepare("SELECT balance::bigint FROM customers WHERE id = $1")?;
    let scan = client.prepare("SELECT sum(amount) FROM orders")?;
    client.batch_execute("SELECT mlcache.reset_stats()")?;
    let mut answer = 0;
    for _ in 0..ROUNDS {
        for _ in 0..mix.lookups {
            interrupt::check()?;
            let id = random.random_range(1..=CUSTOMERS);
            answer += client.query_one(&lookup, &[&id])?.get::<_, i64>(0);
            bar.inc(1);
        }
        for _ in 0..mix.scans {
            interrupt::check()?;
            answer += client.query_one(&scan, &[])?.get::<_, i64>(0);
            bar.inc(SCAN_WEIGHT);
        }
    }
    let stats = client.query_one("SELECT reads, disk_reads FROM mlcache.stats", &[])?;
    Ok([answer, stats.get(0), stats.get(1)])
}
