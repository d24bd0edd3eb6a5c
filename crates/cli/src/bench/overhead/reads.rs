//! What reads cost a backend that has 16MB of `shared_buffers` and bypasses the OS cache.

use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use mlcache_sandbox::{Instance, Sandbox, wait_until};
use postgres::Client;

use crate::bench::rounds::{PATIENCE, Rounds};
use crate::table;

const SCAN: &str = "SELECT sum(abalance) FROM pgbench_accounts";
const LOOKUPS: &str = "SELECT sum((SELECT abalance FROM pgbench_accounts WHERE aid = key))
                       FROM (SELECT ceil(random() * 1000000)::int AS key FROM generate_series(1, 2000)) keys";

struct Backend {
    client: Client,
    instance: Instance,
}

impl Backend {
    /// Without a socket, it is stock.
    fn start(origin: &Instance, name: &str, socket: Option<&Path>) -> anyhow::Result<Self> {
        let mut instance = origin.clone_as(name)?;
        instance.set(&[
            ("shared_buffers", "16MB"),
            ("max_parallel_workers_per_gather", "0"),
            ("jit", "off"),
            ("autovacuum", "off"),
        ]);
        match socket {
            Some(socket) => instance.set(&[
                ("mlcache.os_cache", "bypass"),
                ("mlcache.timeout", PATIENCE),
                ("mlcache.proxy_socket", &socket.to_string_lossy()),
            ]),
            None => instance.unset("shared_preload_libraries"),
        };
        instance.start()?;
        let mut client = instance.connect()?;
        if socket.is_some() {
            instance.wait_for_tier("up")?;
            client.batch_execute("SELECT mlcache.survey()")?;
        }
        Ok(Self { client, instance })
    }

    /// Runs the query, and returns an expression over what the accounts' counters have gained.
    fn counted(&mut self, query: &str, expression: &str) -> anyhow::Result<f64> {
        self.client.batch_execute("SELECT mlcache.reset_stats()")?;
        self.client.batch_execute(query)?;
        let counters = format!(
            "SELECT ({expression})::float8 FROM mlcache.relations WHERE relation = 'pgbench_accounts'"
        );
        Ok(self.client.query_one(&counters, &[])?.get(0))
    }

    fn fill_tier(&mut self) -> anyhow::Result<()> {
        wait_until("the tier has the table", || {
            Ok((self.counted(SCAN, "disk_reads")? == 0.0).then_some(()))
        })
    }
}

pub fn scan(sandbox: &Sandbox, origin: &Instance, rounds: u32) -> anyhow::Result<String> {
    const NAMES: [&str; 3] = [
        "the OS cache, on stock",
        "the tier, through the proxy",
        "a level on this host",
    ];
    let server = sandbox.server(&["--memory", "256MB"])?;
    let proxy = sandbox.proxy(server.address(), &["--timeout", PATIENCE])?;
    let mut backends = [
        Backend::start(origin, "stock", None)?,
        Backend::start(origin, "far", Some(proxy.socket()))?,
        Backend::start(origin, "near", Some(server.socket()))?,
    ];
    sandbox.sync()?;
    backends[1..].iter_mut().try_for_each(Backend::fill_tier)?;
    let rounds = Rounds::run(rounds, backends.len(), |each| {
        let started = Instant::now();
        backends[each].client.batch_execute(SCAN)?;
        Ok(started.elapsed().as_secs_f64())
    })?;
    for backend in &mut backends[1..] {
        let misses: i64 = backend
            .client
            .query_one(
                "SELECT disk_reads FROM mlcache.relations WHERE relation = 'pgbench_accounts'",
                &[],
            )?
            .get(0);
        ensure!(misses == 0, "{misses} reads missed the tier");
    }
    backends
        .into_iter()
        .try_for_each(|backend| backend.instance.remove())?;
    let rows = NAMES.iter().enumerate().map(|(each, name)| {
        [
            (*name).to_owned(),
            format!("{:.0}", rounds.median(|round| round[each]) * 1e3),
            rounds.ratio(|round| round[0] / round[each]),
        ]
    });
    Ok(table::render(
        ["a scan of 128MB from", "ms", "speed, times the first"],
        1,
        rows,
    ))
}

/// By the backend's own clock.
pub fn costs(sandbox: &Sandbox, origin: &Instance, rounds: u32) -> anyhow::Result<String> {
    const CASES: [(&str, &str, &str, &str); 3] = [
        (
            "a demotion",
            "demote",
            "",
            "demote_time_ms / greatest(demotes + dropped, 1)",
        ),
        (
            "a miss that asks the tier",
            "demote",
            "",
            "tier_time_ms / reads",
        ),
        (
            "a miss in a range that the tier lacks",
            "mc2",
            "SELECT mlcache.set_hint('pgbench_accounts', 'sequential')",
            "tier_time_ms / reads",
        ),
    ];
    let mut rows = Vec::new();
    for (name, policy, setup, millis) in CASES {
        // The index fills so small a server.
        let server = sandbox.server(&["--memory", "1MB", "--policy", policy])?;
        let proxy = sandbox.proxy(server.address(), &[])?;
        let mut backend = Backend::start(origin, "reader", Some(proxy.socket()))?;
        backend.client.batch_execute(setup)?;
        (0..5).try_for_each(|_| backend.client.batch_execute(LOOKUPS))?;
        let rounds = Rounds::run(rounds, 1, |_| backend.counted(LOOKUPS, millis))?;
        rows.push([
            name.to_owned(),
            format!("{:.2}", rounds.median(|round| round[0]) * 1e3),
        ]);
        backend.instance.remove()?;
    }
    Ok(table::render(
        ["added to a lookup's read, with a proxy", "µs"],
        1,
        rows,
    ))
}
