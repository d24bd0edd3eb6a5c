//! `mlcache bench`. Each benchmark starts what it measures, in a temporary folder.

pub mod compare;
mod echo;
mod flags;
mod hit;
mod memory;
mod outage;
mod pages;
mod restart;
mod sim;
mod traffic;

use std::path::PathBuf;

use clap::value_parser;
use mlcache_sandbox::Sandbox;
use mlcache_workloads::{Scripts, Workload};

use crate::interrupt;

#[derive(clap::Subcommand)]
pub enum Benchmark {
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
    /// Time a verified hit through the proxy, against a bare echo over the same two hops
    Hit(Flags),
    /// Compare a full server's resident memory with its --memory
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
    /// A part of `hit`
    #[command(hide = true)]
    EchoHop {
        #[arg(long)]
        relay: bool,
    },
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

pub fn run(benchmark: &Benchmark) -> anyhow::Result<String> {
    let sandbox = |flags: &Flags| {
        interrupt::catch()?;
        Sandbox::new(flags.pg_config.as_deref())
    };
    match benchmark {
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
        Benchmark::Hit(flags) => hit::run(&sandbox(flags)?),
        Benchmark::Memory(flags) => memory::run(&sandbox(flags)?),
        Benchmark::Outage { local, flags } => outage::run(&sandbox(flags)?, *local),
        Benchmark::Restart(flags) => restart::run(&sandbox(flags)?),
        Benchmark::Sim => sim::run(),
        Benchmark::EchoHop { relay } => Ok(echo::hop(*relay).map(|()| String::new())?),
    }
}
