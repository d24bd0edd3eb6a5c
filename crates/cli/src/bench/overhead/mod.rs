//! `mlcache bench overhead`: what the extension costs PostgreSQL, beside stock.

mod instructions;
mod pgbench;
mod reads;

use mlcache_sandbox::{Instance, Sandbox};

/// 150MB of accounts with their index.
const SCALE: &str = "10";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    /// pgbench with default settings, on data that needs no tier
    Pgbench,
    /// A scan that the tier serves, against one from the OS cache
    Scan,
    /// What a demotion and a miss add to a read
    Reads,
    /// The instructions for a lookup when the tier has nothing to do; it needs valgrind
    Instructions,
}

pub fn run(sandbox: &Sandbox, part: Part, rounds: u32) -> anyhow::Result<String> {
    let origin = origin(sandbox)?;
    let text = match part {
        Part::Pgbench => pgbench::run(sandbox, &origin, rounds),
        Part::Scan => reads::scan(sandbox, &origin, rounds),
        Part::Reads => reads::costs(sandbox, &origin, rounds),
        Part::Instructions => instructions::run(sandbox, &origin),
    }?;
    origin.remove()?;
    Ok(text)
}

/// A stopped instance with pgbench's tables, and default settings.
fn origin(sandbox: &Sandbox) -> anyhow::Result<Instance> {
    let mut origin = sandbox.instance("origin", &[])?;
    origin
        .unset("mlcache.tracked_size")
        .unset("mlcache.survey_rate")
        .start()?;
    origin
        .connect()?
        .batch_execute("CREATE EXTENSION mlcache_hints")?;
    origin.run_tool("pgbench", &["--initialize", "--scale", SCALE])?;
    origin.stop()?;
    Ok(origin)
}
