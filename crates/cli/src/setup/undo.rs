//! `mlcache setup --undo`: takes back the journal's changes, the newest first.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::cluster::{self, Cluster};
use super::daemons::Daemon;
use super::journal::{Change, Journal};
use super::plan::Plan;
use super::{account, files, process};
use crate::table::printable;

/// The folder that a server makes under its `--disk`.
const DISK_PAGES: &str = "pages-1";

pub fn plan(journal: &Journal, may_restart: bool) -> Plan {
    let mut plan = Plan::default();
    let changes = journal.changes();
    for change in changes.iter().rev() {
        if let Change::Extension { pgdata, .. } = change
            && Cluster::at(pgdata).is_ok_and(|cluster| cluster.postmaster().is_none())
        {
            plan.leave_to_user(format!(
                "Start the cluster in {}, and run this again to drop the extension.",
                pgdata.display()
            ));
            continue;
        }
        // Several runs may have changed the same thing. The step takes back all of those changes.
        let what = describe(change);
        let alike = changes.iter().rev().filter(|other| describe(other) == what);
        let alike = Vec::from_iter(alike.cloned());
        plan.step(what, move |journal: &mut Journal| {
            alike.iter().try_for_each(|change: &Change| {
                take_back(change)?;
                journal.forget(change)
            })
        });
    }

    for daemon in [Daemon::Server, Daemon::Proxy] {
        let is_its_key =
            |change: &Change| matches!(change, Change::Key { daemon: of, .. } if *of == daemon);
        let stays = daemon.is_running() && !changes.contains(&Change::Started { daemon });
        if stays && changes.iter().any(is_its_key) {
            plan.step(format!("restart {daemon}"), move |_| daemon.restart());
        }
    }

    let mut clusters = Vec::from_iter(changes.iter().filter_map(|change| match change {
        Change::Preload { pgdata, .. } => Some(pgdata),
        _ => None,
    }));
    clusters.sort();
    clusters.dedup();
    let clusters = clusters.into_iter().map(|data: &PathBuf| Cluster::at(data));
    for cluster in clusters.flatten() {
        cluster::plan_unloading(cluster, may_restart, &mut plan);
    }
    plan
}

fn describe(change: &Change) -> String {
    match change {
        Change::Preload { edit, .. } => format!(
            "take mlcache_hints out of shared_preload_libraries in {}",
            edit.file.display()
        ),
        Change::Key { edit, .. } => {
            format!(
                "put {} back as it was in {}",
                edit.name(),
                edit.file.display()
            )
        }
        Change::File { path, .. } => format!("remove {}", path.display()),
        Change::DiskFolder { path } => format!("remove {} and its cached pages", path.display()),
        Change::Membership { user } => format!("take the user {user} out of the group mlcache"),
        Change::Enabled { daemon } => format!("no longer start {daemon} at boot"),
        Change::Started { daemon } => format!("stop {daemon}"),
        Change::Extension {
            pgdata, database, ..
        } => format!(
            "drop the extension from database {database} of {}",
            pgdata.display()
        ),
    }
}

fn take_back(change: &Change) -> anyhow::Result<()> {
    match change {
        Change::Preload { edit, .. } => cluster::revert_preload(edit),
        Change::Key { edit, .. } => match edit.revert()? {
            true => Ok(()),
            false => report_kept(
                &format!("{} in {}", edit.name(), edit.file.display()),
                "it has been edited since",
            ),
        },
        Change::File { path, hash } => remove_unless_edited(path, hash),
        Change::DiskFolder { path } => {
            match fs::remove_dir_all(path.join(DISK_PAGES)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
            match fs::remove_dir(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    report_kept(&path.display().to_string(), &error.to_string())
                }
                _ => Ok(()),
            }
        }
        Change::Membership { user } => account::set_membership(user, false),
        Change::Enabled { daemon } => daemon.set_enabled(false),
        Change::Started { daemon } => daemon.stop(),
        Change::Extension { pgdata, .. } if !pgdata.exists() => Ok(()),
        Change::Extension {
            pgdata,
            database,
            is_schema_new,
        } => {
            let dropped = Cluster::at(pgdata)
                .and_then(|cluster| cluster::drop_extension(&cluster, database, *is_schema_new));
            dropped.or_else(|error: anyhow::Error| {
                let what = format!("the extension in database {database}");
                report_kept(&what, &format!("{error:#}"))
            })
        }
    }
}

fn remove_unless_edited(path: &Path, hash: &str) -> anyhow::Result<()> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(files::with_advice(error)),
        Ok(contents) if files::hash(&contents) != hash => {
            return report_kept(&path.display().to_string(), "it has been edited since");
        }
        Ok(_) => files::remove(path)?,
    }
    if path.starts_with("/etc/systemd") && process::has_systemd() {
        process::systemctl(&["daemon-reload"])?;
    }
    Ok(())
}

fn report_kept(what: &str, why: &str) -> anyhow::Result<()> {
    crate::print(&printable(&format!("Kept {what}: {why}.")))
}
