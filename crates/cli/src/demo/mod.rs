//! `mlcache demo`: three clones on one host do lookups, on stock PostgreSQL and with mlcache, in the
//! same RAM and on the same volume.

mod comparison;
mod kept;

use std::path::PathBuf;

use mlcache_sandbox::{Sandbox, stop_kept};

use crate::interrupt;

#[derive(clap::Args)]
pub struct Flags {
    /// Afterwards, leave three small clones and their cache running, and print how to connect
    #[arg(long)]
    keep: bool,
    /// Stop a demo that was kept, and remove its folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "keep")]
    stop: Option<PathBuf>,
    /// Use a model of the volume even if Docker could limit a real one
    #[arg(long)]
    model: bool,
    /// Take only seconds, on too little data for the figures to mean anything
    #[arg(long)]
    quick: bool,
    /// The pg_config of the PostgreSQL to run [default: the one that is found]
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    if let Some(folder) = &flags.stop {
        stop_kept(folder)?;
        return Ok(format!("stopped and removed {}", folder.display()));
    }
    interrupt::catch()?;
    let sandbox = Sandbox::new(flags.pg_config.as_deref())?;
    let needs = if flags.quick {
        "some seconds"
    } else {
        "about two minutes and 6GB of disk"
    };
    eprintln!(
        "Comparing stock PostgreSQL with mlcache. That takes {needs}, in {}",
        sandbox.path().display()
    );
    let mut report = comparison::run(&sandbox, flags)?;
    drop(sandbox);
    if flags.keep {
        report += &kept::start(&Sandbox::new(flags.pg_config.as_deref())?)?;
    }
    Ok(report)
}
