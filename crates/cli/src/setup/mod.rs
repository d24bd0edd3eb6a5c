//! `mlcache setup`: puts this host's clusters on the cache.
//!
//! It first looks at the host and makes a plan of the steps that are still needed, so a second run has none. Each
//! step writes to the journal how to take it back, and only then makes its change. `--undo` reads that journal.

mod account;
mod cluster;
mod daemons;
mod files;
mod journal;
mod plan;
mod process;
mod undo;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use mlcache_install::Programs;

use crate::doctor;
use crate::table::printable;
use cluster::Cluster;
use journal::Journal;
use plan::Plan;

/// A proxy takes a moment to find a server that has just restarted.
const RECONNECT_TIME: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  sudo mlcache setup --dry-run
  sudo mlcache setup --restart
  sudo mlcache setup --disk /mnt/ssd --disk-size 200GB
  sudo mlcache setup --server cache.internal:7432 --token-file token --tls-ca ca.pem
  sudo mlcache setup --undo --restart";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Flags {
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Restart the running clusters that need it, which ends their sessions
    #[arg(long)]
    restart: bool,
    /// Take back what earlier runs changed
    #[arg(long, conflicts_with_all = ["pgdata", "server", "memory", "disk", "disk_size", "no_daemons"])]
    undo: bool,
    /// Set up only the cluster with this data directory; may be repeated [default: all that are found]
    #[arg(long, short = 'D', value_name = "FOLDER")]
    pgdata: Vec<PathBuf>,
    /// The database in which to create the extension's views
    #[arg(long, value_name = "NAME", default_value = "postgres")]
    database: String,
    #[command(flatten)]
    daemons: daemons::Flags,
    /// The folder in which the extension was built [default: this program's]
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
    /// Where the changes are recorded for --undo
    #[arg(
        long,
        value_name = "FILE",
        default_value = "/var/lib/mlcache/setup.json"
    )]
    journal: PathBuf,
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let mut journal = Journal::open(&flags.journal, flags.dry_run)?;
    if flags.undo {
        let mut plan = undo::plan(&journal, flags.restart);
        plan.carry_out(&mut journal, flags.dry_run)?;
        return Ok(plan.ending(flags.dry_run));
    }

    let (mut plan, clusters) = make_plan(flags, &journal)?;
    plan.carry_out(&mut journal, flags.dry_run)?;
    let checked = match flags.dry_run {
        true => Ok(()),
        false => check(&clusters, &flags.database, &mut plan),
    };
    let ending = plan.ending(flags.dry_run);
    match checked {
        Ok(()) => Ok(ending),
        Err(fault) => {
            if plan.has_user_steps() {
                crate::print(&ending)?;
            }
            Err(fault)
        }
    }
}

/// A cluster that is part of the plan.
struct Member {
    cluster: Cluster,
    /// It will not use the cache until the user has done something, such as a restart.
    awaits_user: bool,
}

fn make_plan(flags: &Flags, journal: &Journal) -> anyhow::Result<(Plan, Vec<Member>)> {
    let mut plan = Plan::default();
    let builds = match &flags.from {
        Some(folder) => Programs::within(folder.clone()),
        None => Programs::beside_this_one()?,
    };
    let found = cluster::find(&flags.pgdata, &mut plan)?;
    let mut surveys = Vec::new();
    for cluster in found {
        let name = cluster.name.clone();
        match cluster::Needs::of(cluster, &builds) {
            Ok(needs) => surveys.push(needs),
            Err(error) if flags.pgdata.is_empty() => {
                plan.remark(format!("{name} is left alone: {error:#}"));
            }
            Err(error) => bail!("{name}: {}", printable(&format!("{error:#}"))),
        }
    }
    ensure!(
        !surveys.is_empty(),
        "{}no cluster can be set up; name a data directory with --pgdata. \
         On a host that only serves the cache, run: systemctl enable --now mlcache-server",
        plan.remarks()
    );

    // In a pod, the daemons are containers of their own.
    let socket = match surveys.iter().all(cluster::Needs::is_in_kubernetes) {
        true => None,
        false => daemons::plan(&flags.daemons, journal, &mut plan)?,
    };
    let members = surveys.into_iter().map(|needs: cluster::Needs| {
        needs.plan(socket.as_ref(), &flags.database, flags.restart, &mut plan)
    });
    let members = members.collect::<anyhow::Result<_>>()?;
    Ok((plan, members))
}

/// Runs `doctor` on each running cluster. What it finds in one that still awaits the user is no fault.
fn check(members: &[Member], database: &str, plan: &mut Plan) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    for member in members {
        let cluster = &member.cluster;
        if cluster.postmaster().is_none() {
            continue;
        }
        let Ok(mut db) = cluster.connect(database) else {
            plan.leave_to_user(format!(
                "Check {} with: mlcache doctor --dsn DSN",
                cluster.name
            ));
            continue;
        };
        let mut report = doctor::examine(&mut db);
        if report.fault().is_some() && !member.awaits_user {
            process::wait_until(RECONNECT_TIME, || {
                report = doctor::examine(&mut db);
                report.fault().is_none()
            });
        }
        let name = printable(&cluster.name);
        crate::print(&format!("\nmlcache doctor, on {name}:\n{}", report.text()))?;
        if let Some(fault) = report.fault().filter(|_| !member.awaits_user) {
            outcome = Err(fault.into());
        }
    }
    outcome
}
