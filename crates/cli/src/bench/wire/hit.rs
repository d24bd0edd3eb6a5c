//! One page at a time, as a backend asks for it, against a bare echo over a Unix socket and then TCP.

use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use mlcache_sandbox::{Instance, Sandbox};
use postgres::Client;

use super::echo::Echo;
use crate::bench::rounds::{PATIENCE, Rounds};
use crate::table;

const PAGES: u32 = 1024;
const SCAN: &str = "SELECT count(*) FROM pages";
const NAMES: [&str; 4] = [
    "bare echo, two hops",
    "through the proxy",
    "from the server's socket",
    "from the memory of a level on this host",
];

pub fn run(sandbox: &Sandbox, rounds: u32) -> anyhow::Result<String> {
    let private = sandbox.server(&["--memory", "128MB", "--direct-reads", "off"])?;
    let proxy = sandbox.proxy(private.address(), &["--timeout", PATIENCE])?;
    let moved = sandbox.path().join("private.sock");
    std::fs::rename(private.socket(), &moved)?;
    let shared = sandbox.server(&["--memory", "128MB"])?;
    let mut backends = Vec::new();
    for (number, socket) in [proxy.socket(), &moved, shared.socket()]
        .into_iter()
        .enumerate()
    {
        backends.push(start_postgres(sandbox, number, socket)?);
    }
    let mut echo = Echo::start()?;
    let rounds = Rounds::run(3 * rounds, NAMES.len(), |each| match each.checked_sub(1) {
        Some(backend) => micros_in_backend(&mut backends[backend].0),
        None => {
            let started = Instant::now();
            (0..PAGES).try_for_each(|_| echo.round_trip())?;
            Ok(started.elapsed().as_secs_f64() * 1e6 / f64::from(PAGES))
        }
    })?;
    let rows = NAMES.iter().enumerate().map(|(each, name)| {
        [
            (*name).to_owned(),
            format!("{:.1}", rounds.median(|round| round[each])),
            rounds.ratio(|round| round[each] / round[0]),
        ]
    });
    Ok(table::render(
        ["a verified hit in PostgreSQL", "µs", "times the echo"],
        1,
        rows,
    ))
}

/// With a table of one row a page, which repeated scans have put in the server. They ask for a page at a time.
fn start_postgres(
    sandbox: &Sandbox,
    number: usize,
    socket: &Path,
) -> anyhow::Result<(Client, Instance)> {
    let mut instance = sandbox.instance(&format!("hit-{number}"), &[])?;
    instance.set(&[
        ("shared_buffers", "2MB"),
        ("max_parallel_workers_per_gather", "0"),
        ("autovacuum", "off"),
        ("mlcache.os_cache", "bypass"),
        ("mlcache.read_ahead", "0"),
        ("mlcache.timeout", PATIENCE),
        ("mlcache.proxy_socket", &socket.to_string_lossy()),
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
    Ok((client, instance))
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
