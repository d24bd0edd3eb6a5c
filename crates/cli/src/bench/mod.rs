//! `mlcache bench`. Each benchmark starts what it measures, in a temporary folder.

mod echo;
mod hit;
mod memory;
mod pages;
mod sim;

use std::path::PathBuf;

use mlcache_sandbox::Sandbox;

use crate::interrupt;

#[derive(clap::Subcommand)]
pub enum Benchmark {
    /// Time a verified hit through the proxy, against a bare echo over the same two hops
    Hit(Flags),
    /// Compare a full server's resident memory with its --memory
    Memory(Flags),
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
pub struct Flags {
    /// The pg_config of the PostgreSQL to run [default: the PostgreSQL 15 that is found]
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
}

pub fn run(benchmark: &Benchmark) -> anyhow::Result<String> {
    let sandbox = |flags: &Flags| {
        interrupt::catch()?;
        Sandbox::new(flags.pg_config.as_deref())
    };
    match benchmark {
        Benchmark::Hit(flags) => hit::run(&sandbox(flags)?),
        Benchmark::Memory(flags) => memory::run(&sandbox(flags)?),
        Benchmark::Sim => sim::run(),
        Benchmark::EchoHop { relay } => Ok(echo::hop(*relay).map(|()| String::new())?),
    }
}
