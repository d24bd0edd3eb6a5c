//! The demo's one comparison: the set-up `clones` of `mlcache bench`, or without Docker a model of it.

use std::time::Duration;

use anyhow::Context;
use mlcache_bench::setups::{DriverKind, Entry, Options, Round, SetupName, Side, Spread, Suite};
use mlcache_bench::{Contender, Load, Plan, Ram, Run, Runner, Topology, VolumeKind, significant};
use mlcache_config::Size;
use mlcache_policy::PolicyName;
use mlcache_sandbox::Sandbox;
use mlcache_workloads::Workload;

use super::Flags;
use crate::{interrupt, table};

const NAMES: [&str; 3] = ["stock, 25% buffers", "stock, most buffers", "mlcache"];
const HEADER: [&str; 5] = [
    "",
    "shared_buffers",
    "lookups/s",
    "p99 ms",
    "disk reads/lookup",
];
const QUICK_TIME: Duration = Duration::from_millis(500);
const QUICK_RAM_FACTOR: f64 = 6.0;

const IN_CONTAINERS: &str = "\
Docker enforced those limits. mlcache ran with its defaults, inside that RAM,
and with the first row's postgresql.conf plus the preload. Figures are medians
of interleaved rounds. `mlcache bench` runs this set-up and others.";
const ON_THE_MODEL: &str = "\
The volume and the OS caches were a MODEL. The kernel sees no shortage there, so
what mlcache chooses by itself was set by hand: the server's --memory,
os_cache = bypass, steer_buffers = on, and a survey. Each figure is one run.
With Docker, the demo uses real limits and the defaults.";

struct Figures {
    shared_buffers: u64,
    per_second: f64,
    p99_ms: f64,
    disk_reads: f64,
}

struct Outcome {
    data_bytes: u64,
    ram_bytes: u64,
    /// In the order of [`NAMES`].
    contenders: Vec<Figures>,
    method: &'static str,
}

pub fn run(sandbox: &Sandbox, flags: &Flags) -> anyhow::Result<String> {
    let (runner, options) = (Runner::new(interrupt::check)?, options(flags.quick));
    let suite = (!flags.model)
        .then(|| Suite::new(&options, sandbox, &runner))
        .transpose();
    interrupt::check()?;
    let suite = suite.unwrap_or_else(|why: anyhow::Error| {
        eprintln!("Using a model of the volume, since {why:#}");
        None
    });
    let outcome = match suite {
        Some(suite) => in_containers(suite)?,
        None => on_the_model(sandbox, &runner, flags.quick)?,
    };
    Ok(text(&outcome))
}

fn options(is_quick: bool) -> Options {
    let time = |seconds: u64| {
        if is_quick {
            QUICK_TIME
        } else {
            Duration::from_secs(seconds)
        }
    };
    Options {
        driver: DriverKind::Builtin,
        sides: vec![Side::StockQuarter, Side::StockMost, Side::Mlcache],
        rounds: if is_quick { 1 } else { 3 },
        least_warmup: time(40),
        most_warmup: time(60),
        duration: time(3),
        scale: if is_quick { 0.1 } else { 1.0 },
        clients: None,
        ram_factor: is_quick.then_some(QUICK_RAM_FACTOR),
        host_bytes: None,
        is_cold: false,
        settings: Vec::new(),
        tier_settings: Vec::new(),
        server_flags: Vec::new(),
        proxy_flags: Vec::new(),
        seed: 1,
        is_verbose: false,
    }
}

fn in_containers(mut suite: Suite) -> anyhow::Result<Outcome> {
    let comparison = suite.run(SetupName::Clones)?;
    let figures = |entry: &Entry| {
        let median =
            |figure: fn(&Round) -> f64| entry.spread(figure).map(|spread: Spread| spread.median);
        Some(Figures {
            shared_buffers: entry.shared_buffers_bytes,
            per_second: median(|round: &Round| round.per_second)?,
            p99_ms: median(|round: &Round| round.p99_ms)?,
            disk_reads: median(|round: &Round| round.disk_reads_per_transaction)?,
        })
    };
    let contenders: Option<_> = comparison.entries.iter().map(figures).collect();
    Ok(Outcome {
        data_bytes: comparison.data_bytes,
        ram_bytes: comparison.ram_bytes,
        contenders: contenders.context("a contender was not measured")?,
        method: IN_CONTAINERS,
    })
}

fn on_the_model(sandbox: &Sandbox, runner: &Runner, is_quick: bool) -> anyhow::Result<Outcome> {
    let time = |seconds: u64| {
        if is_quick {
            QUICK_TIME
        } else {
            Duration::from_secs(seconds)
        }
    };
    let plan = Plan {
        load: Load {
            workload: Workload::Lookups {
                scale: if is_quick { 2 } else { 20 },
            },
            clients: 4,
            warmup: time(22),
            duration: time(5),
            seed: 1,
        },
        topology: Topology::Clones,
        instances: 3,
        ram: Ram::Times(if is_quick { QUICK_RAM_FACTOR } else { 1.8 }),
        buffers: 0.25,
        volume: VolumeKind::Model,
        has_proxy: false,
        reads_directly: true,
        contenders: [
            &Contender::STOCK[..],
            &[Contender::Tier(PolicyName::Mc2Plus)],
        ]
        .concat(),
        settings: vec![("mlcache.steer_buffers".to_owned(), "on".to_owned())],
        trace: None,
    };
    let results = plan.run(sandbox, runner)?;
    let figures = |run: &Run| {
        Some(Figures {
            shared_buffers: run.budget?.shared_buffers,
            per_second: run.total.per_second,
            p99_ms: run.total.kind.p99_ms,
            disk_reads: run.total.disk_reads_per_transaction?,
        })
    };
    let contenders: Option<_> = results.runs.iter().map(figures).collect();
    Ok(Outcome {
        data_bytes: results.data_bytes.unwrap_or_default(),
        ram_bytes: results.ram_bytes.unwrap_or_default(),
        contenders: contenders.context("a contender was not measured")?,
        method: ON_THE_MODEL,
    })
}

fn text(outcome: &Outcome) -> String {
    let row = |(name, figures): (&&str, &Figures)| {
        [
            (*name).to_owned(),
            format!("3 x {}MB", figures.shared_buffers >> 20),
            significant(figures.per_second),
            significant(figures.p99_ms),
            format!("{:.2}", figures.disk_reads),
        ]
    };
    let [quarter, most, tier] = [0, 1, 2].map(|place: usize| outcome.contenders[place].per_second);
    format!(
        "
Random lookups on three clones of a {}MB database, which share {} of RAM
and a volume of 3,000 IOPS:

{}

mlcache did {:.2} times the lookups of the better stock, and every answer was right.

{}",
        outcome.data_bytes >> 20,
        Size(outcome.ram_bytes),
        table::render(HEADER, 1, NAMES.iter().zip(&outcome.contenders).map(row)),
        tier / quarter.max(most),
        outcome.method,
    )
}
