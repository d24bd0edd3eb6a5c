//! `mlcache bench`. Each benchmark starts what it measures, in a temporary folder.

pub mod compare;
mod flags;
mod outage;
mod overhead;
mod pages;
mod restart;
mod rounds;
mod setups;
mod sim;
mod traffic;
mod wire;

use std::path::PathBuf;

use clap::{ValueEnum, value_parser};
use mlcache_sandbox::Sandbox;
use mlcache_workloads::{Scripts, Workload};

use crate::interrupt;

#[derive(clap::Args)]
pub struct Command {
    #[command(subcommand)]
    benchmark: Option<Benchmark>,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Compare mlcache's defaults with stock PostgreSQL on typical set-ups, in Docker containers. This is the default
    Setups(setups::Flags),
    /// Compare with stock PostgreSQL on the 22 queries of a workload derived from TPC-H
    Tpch {
        /// The scale factor; 1 is about 1.6GB with indexes
        #[arg(long, value_name = "FACTOR", default_value = "0.2", value_parser = flags::parse_tpch_scale)]
        scale: f64,
        /// How often each client runs all the queries in a measurement
        #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u32).range(1..=1000))]
        streams: u32,
        /// As in the MC² paper: one instance repeats query 3, and the next query 7
        #[arg(long, conflicts_with = "streams")]
        pair: bool,
        #[command(flatten)]
        flags: flags::Flags,
    },
    /// The same on the five transactions of a workload derived from TPC-C
    Tpcc {
        /// Warehouses, of about 100MB each
        #[arg(long, value_name = "N", default_value = "4", value_parser = value_parser!(u32).range(1..=10_000))]
        scale: u32,
        #[command(flatten)]
        flags: flags::Flags,
    },
    /// The same on uniform lookups by key
    Lookups(Accounts),
    /// The same on repeated scans of one table
    Scans(Accounts),
    /// The same on your own scripts
    Custom {
        /// Its setup.sql makes the data, and each other .sql file is one transaction
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        #[command(flatten)]
        flags: flags::Flags,
    },
    /// Measure what a hit costs, beside memcached, Redis and a bare echo
    Wire(Parts<wire::Part>),
    /// Measure what the extension costs PostgreSQL, beside stock
    Overhead(Parts<overhead::Part>),
    /// The same as `wire hit`
    #[command(hide = true)]
    Hit(Flags),
    /// The same as `wire memory`
    #[command(hide = true)]
    Memory(Flags),
    /// Compare lookups during each kind of outage with the tier being off, and time its return
    Outage {
        /// Read from this machine's own disk, and not from the modelled volume
        #[arg(long)]
        local: bool,
        #[command(flatten)]
        flags: Flags,
    },
    /// Time the way back to full throughput after a restart, against stock and autoprewarm
    Restart(Flags),
    /// Time the simulator on one core, against only counting the blocks of the same file
    Sim,
    /// A process of `wire`
    #[command(hide = true, subcommand)]
    Echo(wire::echo::Role),
}

const ROUNDS: u32 = 21;

#[derive(clap::Args)]
pub struct Parts<P: ValueEnum + Send + Sync + 'static> {
    /// What to measure [default: all]
    #[arg(value_name = "PART", value_enum)]
    parts: Vec<P>,
    /// How often the contenders take turns
    #[arg(long, value_name = "N", default_value_t = ROUNDS, value_parser = value_parser!(u32).range(1..=10_000))]
    rounds: u32,
    #[command(flatten)]
    flags: Flags,
}

impl<P: ValueEnum + Copy + Send + Sync> Parts<P> {
    fn run(
        &self,
        sandbox: &Sandbox,
        run: fn(&Sandbox, P, u32) -> anyhow::Result<String>,
    ) -> anyhow::Result<String> {
        let parts = if self.parts.is_empty() {
            P::value_variants()
        } else {
            &self.parts
        };
        let tables = parts.iter().map(|&part| run(sandbox, part, self.rounds));
        let tables: Vec<String> = tables.collect::<anyhow::Result<_>>()?;
        Ok(format!(
            "{}\n\nTimes are medians of rounds. In brackets: the middle half.",
            tables.join("\n\n")
        ))
    }
}

#[derive(clap::Args)]
pub struct Accounts {
    /// Times 100,000 rows, or 15MB, as in pgbench
    #[arg(long, value_name = "N", default_value = "20", value_parser = value_parser!(u32).range(1..=20_000))]
    scale: u32,
    #[command(flatten)]
    flags: flags::Flags,
}

#[derive(clap::Args)]
pub struct Flags {
    /// The pg_config of the PostgreSQL to run [default: the one that is found]
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
}

pub fn run(command: &Command) -> anyhow::Result<String> {
    let Some(benchmark) = &command.benchmark else {
        return setups::run(&setups::Flags::defaults()?);
    };
    let sandbox = |flags: &Flags| {
        interrupt::catch()?;
        Sandbox::new(flags.pg_config.as_deref())
    };
    match benchmark {
        Benchmark::Setups(flags) => setups::run(flags),
        &Benchmark::Tpch {
            scale,
            streams,
            pair,
            ref flags,
        } => match pair {
            true => compare::run(Workload::TpchPair { scale }, flags),
            false => compare::run(Workload::Tpch { scale, streams }, flags),
        },
        Benchmark::Tpcc { scale, flags } => {
            compare::run(Workload::Tpcc { warehouses: *scale }, flags)
        }
        Benchmark::Lookups(Accounts { scale, flags }) => {
            compare::run(Workload::Lookups { scale: *scale }, flags)
        }
        Benchmark::Scans(Accounts { scale, flags }) => {
            compare::run(Workload::Scans { scale: *scale }, flags)
        }
        Benchmark::Custom { folder, flags } => {
            compare::run(Workload::Custom(Scripts::read(folder)?), flags)
        }
        Benchmark::Wire(parts) => parts.run(&sandbox(&parts.flags)?, wire::run),
        Benchmark::Overhead(parts) => parts.run(&sandbox(&parts.flags)?, overhead::run),
        Benchmark::Hit(flags) => wire::run(&sandbox(flags)?, wire::Part::Hit, ROUNDS),
        Benchmark::Memory(flags) => wire::run(&sandbox(flags)?, wire::Part::Memory, ROUNDS),
        Benchmark::Outage { local, flags } => outage::run(&sandbox(flags)?, *local),
        Benchmark::Restart(flags) => restart::run(&sandbox(flags)?),
        Benchmark::Sim => sim::run(),
        Benchmark::Echo(role) => Ok(wire::echo::play(*role).map(|()| String::new())?),
    }
}
