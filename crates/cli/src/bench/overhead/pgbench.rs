//! pgbench on stock PostgreSQL and on a clone with the extension, a proxy and a server.

use anyhow::Context;
use mlcache_sandbox::{Instance, Sandbox};

use crate::bench::rounds::Rounds;
use crate::table;

/// Where the data is, and the `shared_buffers` for that. With 16MB, nearly every lookup reads a file.
const PLACES: [(&str, &str); 2] = [("shared_buffers", "512MB"), ("OS cache", "16MB")];
/// Each with its transactions for a client in one round.
const LOADS: [(&str, &[&str], &str); 3] = [
    ("select-only", &["--select-only"], "3000"),
    (
        "select-only, prepared",
        &["--select-only", "--protocol=prepared"],
        "5000",
    ),
    ("read-write", &[], "400"),
];

pub fn run(sandbox: &Sandbox, origin: &Instance, rounds: u32) -> anyhow::Result<String> {
    let server = sandbox.server(&["--memory", "256MB"])?;
    let _proxy = sandbox.proxy(server.address(), &[])?;
    let mut rows = Vec::new();
    for (place, buffers) in PLACES {
        let mut pair = [origin.clone_as("stock")?, origin.clone_as("extended")?];
        pair[0].unset("shared_preload_libraries");
        sandbox.sync()?;
        for instance in &mut pair {
            instance.set(&[("shared_buffers", buffers)]).start()?;
            instance.connect()?.batch_execute("SET enable_seqscan = off; SELECT sum(abalance) FROM pgbench_accounts WHERE aid > 0")?;
        }
        pair[1].wait_for_tier("up")?;
        for (load, flags, transactions) in LOADS {
            let rounds = Rounds::run(rounds, pair.len(), |each| {
                per_second(&pair[each], flags, transactions)
            })?;
            let [stock, ours] =
                [0, 1].map(|each| format!("{:.0}", rounds.median(|round| round[each])));
            rows.push([
                load.to_owned(),
                place.to_owned(),
                stock,
                ours,
                rounds.ratio(|round| round[1] / round[0]),
            ]);
        }
        pair.into_iter().try_for_each(Instance::remove)?;
    }
    Ok(table::render(
        [
            "pgbench, 2 clients",
            "data in",
            "stock txn/s",
            "mlcache",
            "times",
        ],
        2,
        rows,
    ))
}

fn per_second(instance: &Instance, flags: &[&str], transactions: &str) -> anyhow::Result<f64> {
    let common = [
        "--no-vacuum",
        "--client=2",
        "--jobs=2",
        "--transactions",
        transactions,
    ];
    let output = instance.run_tool("pgbench", &[flags, &common].concat())?;
    let figure = output
        .split_once("tps = ")
        .and_then(|(_, rest)| rest.split(' ').next());
    Ok(figure.context("pgbench printed no throughput")?.parse()?)
}
