//! `mlcache demo`: three clones do the same work twice, without the tier and with it. Then a short
//! benchmark shows the throughput.

mod report;
mod throughput;
mod workload;

use std::path::PathBuf;

use mlcache_sandbox::{Instance, Sandbox, stop_kept};

use self::workload::{CLONES, SCHEMA};
use crate::interrupt;

const SHARED_BUFFERS: &str = "16MB";
const SERVER_MEMORY: &str = "128MB";

#[derive(clap::Args)]
pub struct Flags {
    /// Leave everything running afterwards, and print how to connect
    #[arg(long)]
    keep: bool,
    /// Stop a demo that was kept, and remove its folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "keep")]
    stop: Option<PathBuf>,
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
    eprintln!(
        "Starting a {SERVER_MEMORY} server, a proxy, and three clones with {SHARED_BUFFERS} of \
         shared_buffers each, in {}",
        sandbox.path().display()
    );
    let server = sandbox.server(&["--memory", SERVER_MEMORY])?;
    let proxy = sandbox.proxy(server.address(), &[])?;
    let mut clones = make_clones(&sandbox)?;

    start(&mut clones, "off")?;
    let without = workload::run("tier off", &clones)?;
    clones.iter_mut().try_for_each(Instance::stop)?;

    start(&mut clones, "on")?;
    let mut surveyed = 0;
    for clone in &clones {
        clone.wait_for_tier("up")?;
        let row = clone.connect()?.query_one("SELECT mlcache.survey()", &[])?;
        surveyed += row.get::<_, i64>(0);
    }
    let with = workload::run("tier on ", &clones)?;
    anyhow::ensure!(
        with.answers == without.answers,
        "the two runs' answers differ"
    );

    let mut report = report::comparison(&clones[0], &without, &with, surveyed)?;
    report += &throughput::compare(flags.pg_config.as_deref())?;
    if flags.keep {
        report += &report::how_to_connect(&sandbox, &clones, &server)?;
        interrupt::check()?;
        sandbox.keep(clones, vec![proxy, server])?;
    }
    Ok(report)
}

fn make_clones(sandbox: &Sandbox) -> anyhow::Result<Vec<Instance>> {
    let mut origin = sandbox.instance(CLONES[0].name, &[])?;
    origin.set(&[
        ("shared_buffers", SHARED_BUFFERS),
        ("max_parallel_workers_per_gather", "0"),
        ("autovacuum", "off"),
        ("wal_level", "minimal"),
        ("max_wal_senders", "0"),
        ("mlcache.enabled", "off"),
        // The data would fit in this machine's OS cache, which a real database's does not.
        ("mlcache.os_cache", "bypass"),
        // Or a busy machine would find the tier slower than its local disk, and skip it.
        ("mlcache.timeout", "2s"),
    ]);
    origin.start()?;
    let mut client = origin.connect()?;
    for statement in SCHEMA {
        interrupt::check()?;
        client.batch_execute(statement)?;
    }
    origin.stop()?;
    let copies = CLONES[1..].iter().map(|clone| origin.clone_as(clone.name));
    let mut clones: Vec<Instance> = copies.collect::<anyhow::Result<_>>()?;
    clones.insert(0, origin);
    Ok(clones)
}

fn start(clones: &mut [Instance], enabled: &str) -> anyhow::Result<()> {
    for clone in clones {
        interrupt::check()?;
        clone.drop_os_cache()?;
        clone.set(&[("mlcache.enabled", enabled)]).start()?;
    }
    Ok(())
}
