//! The cost of a hit. The contenders take turns in short rounds, so that all meet the same noise.

use std::time::Instant;

use anyhow::ensure;
use mlcache_client::Connection;
use mlcache_policy::ReadMode;
use mlcache_protocol::{Page, ReadItem};
use mlcache_sandbox::{Instance, Sandbox};
use postgres::Client;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::echo::{Echo, Hops};
use super::pages::{self, INSTANCE, deadline};
use crate::{interrupt, table};

const ROUNDS: usize = 61;
const PAGES: u32 = 1024;
const SCAN: &str = "SELECT count(*) FROM pages";

pub fn run(sandbox: &Sandbox) -> anyhow::Result<String> {
    let server = sandbox.server(&["--memory", "128MB"])?;
    let proxy = sandbox.proxy(server.address(), &[])?;
    let instance = start_postgres(sandbox)?;
    let mut backend = instance.connect()?;
    let mut names = pages::store(&server, PAGES)?;
    names.shuffle(&mut StdRng::seed_from_u64(0));
    let mut connection = Connection::unix(proxy.socket(), INSTANCE)?;
    let (mut echo, mut thread_echo) = (Echo::start(Hops::Processes)?, Echo::start(Hops::Threads)?);
    let mut page = Page::ZEROS;

    let mut rounds: Vec<[f64; 4]> = Vec::new();
    for _ in 0..ROUNDS {
        interrupt::check()?;
        let echoed = micros_each(&names, |_| Ok(echo.round_trip()?))?;
        let in_threads = micros_each(&names, |_| Ok(thread_echo.round_trip()?))?;
        let hit = micros_each(&names, |name| {
            let item = ReadItem::new(*name, ReadMode::ReadSave, false);
            let (source, _) = connection.read_page(&item, &mut page, deadline())?;
            ensure!(
                source.is_hit() && page.digest() == name.digest,
                "a page was missed"
            );
            Ok(())
        })?;
        rounds.push([echoed, in_threads, hit, micros_in_backend(&mut backend)?]);
    }

    let row = |(column, name): (usize, &str)| {
        let [_, micros, _] = quartiles(rounds.iter().map(|round| round[column]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[column] / round[0]));
        let (micros, spread) = (format!("{micros:.1}"), format!("{low:.2}-{high:.2}"));
        [name.to_owned(), micros, format!("{ratio:.2}"), spread]
    };
    let names = [
        "bare echo",
        "bare echo within one process",
        "verified hit",
        "verified hit in PostgreSQL",
    ];
    let header = ["", "µs", "times the echo", "middle half"];
    Ok(format!(
        "One 8kB page over a Unix socket and TCP; medians of {ROUNDS} rounds of {PAGES} pages\n\n{}",
        table::render(header, 1, names.into_iter().enumerate().map(row))
    ))
}

/// With a table of one row a page, which repeated scans have put in the server.
fn start_postgres(sandbox: &Sandbox) -> anyhow::Result<Instance> {
    let mut instance = sandbox.instance("bench", &[])?;
    instance.set(&[
        ("shared_buffers", "2MB"),
        ("max_parallel_workers_per_gather", "0"),
        ("autovacuum", "off"),
        ("mlcache.os_cache", "bypass"),
    ]);
    instance.start()?;
    let mut client = instance.connect()?;
    client.batch_execute(&format!(
        "CREATE EXTENSION mlcache_hints;
         CREATE TABLE pages WITH (fillfactor = 10) AS
             SELECT repeat('x', 1000) FROM generate_series(1, {PAGES})"
    ))?;
    client.batch_execute("VACUUM FREEZE pages")?;
    instance.wait_for_tier("up")?;
    (0..5).try_for_each(|_| client.batch_execute(SCAN))?;
    Ok(instance)
}

/// The backend's own clock, from building the request to the end of the digest's check.
fn micros_in_backend(backend: &mut Client) -> anyhow::Result<f64> {
    backend.batch_execute("SELECT mlcache.reset_stats()")?;
    backend.batch_execute(SCAN)?;
    let row = backend.query_one(
        "SELECT tier_time_ms, server_hits FROM mlcache.relations WHERE relation = 'pages'",
        &[],
    )?;
    let (millis, hits): (f64, i64) = (row.get(0), row.get(1));
    ensure!(hits > i64::from(PAGES / 2), "the scan had only {hits} hits");
    Ok(millis * 1000.0 / hits as f64)
}

fn micros_each<T>(items: &[T], work: impl FnMut(&T) -> anyhow::Result<()>) -> anyhow::Result<f64> {
    let started = Instant::now();
    items.iter().try_for_each(work)?;
    Ok(started.elapsed().as_secs_f64() * 1e6 / items.len() as f64)
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}
