//! Whether a running cluster has the extension loaded, and how to restart it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail};

use super::preload::{self, shell_word};
use super::{Cluster, Postmaster, folder_option};
use crate::setup::files::LineEdit;
use crate::setup::plan::Plan;
use crate::setup::process::{self, Process};

impl Postmaster {
    pub fn has_loaded_extension(&self) -> bool {
        let is_sender = |child: Process| child.command_line().concat().contains("mlcache sender");
        match self.process.read("maps") {
            Some(maps) => maps.contains("/mlcache_hints.so"),
            None => self.process.children().any(is_sender),
        }
    }

    /// Whether the library has been replaced, as by an upgrade, since the postmaster loaded it.
    pub fn is_older_than(&self, library: &Path) -> bool {
        match self.process.read("maps") {
            Some(maps) => maps.contains("/mlcache_hints.so (deleted)"),
            None => fs::metadata(library).is_ok_and(|file| file.ctime() > self.start_time),
        }
    }

    /// The systemd service of which it is the main process.
    fn unit(&self) -> Option<String> {
        let groups = self.process.read("cgroup")?;
        let names = groups.lines().filter_map(|line| line.rsplit('/').next());
        let mut units = names.filter(|name: &&str| name.ends_with(".service"));
        let unit = units.next().filter(|_| process::has_systemd())?;
        let main = process::systemctl(&["show", "--property=MainPID", "--value", "--", unit]);
        (main.ok()?.trim().parse() == Ok(self.process.0)).then(|| unit.to_owned())
    }

    /// `pg_ctl` makes the postmaster lead a session. One that does not has a supervisor, or a user's terminal.
    fn is_from_pg_ctl(&self) -> bool {
        self.process.0 != 1 && self.process.status("NSsid").first() == Some(&self.process.0)
    }
}

/// The command that restarts a cluster in the way that it was started.
pub struct Restart {
    words: Vec<String>,
    is_for_owner: bool,
}

impl Restart {
    /// `None` if something unknown runs the cluster, which a restart from here would fight with.
    pub fn of(cluster: &Cluster, postmaster: &Postmaster) -> Option<Self> {
        let restart = |words: &[&str], is_for_owner: bool| Self {
            words: words.iter().map(|word| word.to_string()).collect(),
            is_for_owner,
        };
        if let Some(unit) = postmaster.unit() {
            return Some(restart(&["systemctl", "restart", &unit], false));
        }
        if !postmaster.is_from_pg_ctl() {
            return None;
        }
        if let Some(name) = &cluster.debian_name {
            let words = ["pg_ctlcluster", &cluster.major, name, "restart"];
            return Some(restart(&words, false));
        }
        // `pg_ctl` repeats the last start's arguments, and the folder that those were relative to is not known.
        if folder_option(&cluster.command_line).is_some_and(Path::is_relative) {
            return None;
        }
        let pg_ctl = Path::new(cluster.command_line.first()?).with_file_name("pg_ctl");
        let log = postmaster.process.link("fd/2");
        let log = log.filter(|file: &PathBuf| file.is_file());
        let log = log.unwrap_or_else(|| cluster.data.join("postmaster.log"));
        let (data, log) = (cluster.data.to_str()?, log.to_str()?);
        let words = [pg_ctl.to_str()?, "restart", "-D", data, "-l", log];
        Some(restart(&words, true))
    }

    /// As a user would type it.
    pub fn text(&self, cluster: &Cluster) -> String {
        let words = Vec::from_iter(self.words.iter().map(|word| shell_word(word))).join(" ");
        match self.is_for_owner {
            true => format!("sudo -u {} {words}", shell_word(&cluster.owner.name)),
            false => format!("sudo {words}"),
        }
    }

    fn run(&self, cluster: &Cluster) -> anyhow::Result<()> {
        let mut command = match self.is_for_owner {
            true => cluster.command(Path::new(&self.words[0])),
            false => Command::new(&self.words[0]),
        };
        process::run(command.args(&self.words[1..])).map(drop)
    }

    /// If the cluster does not come up with the edit, it is started again without.
    pub fn run_or_revert(&self, cluster: &Cluster, edit: Option<&LineEdit>) -> anyhow::Result<()> {
        let Err(error) = self.run(cluster) else {
            return Ok(());
        };
        let Some(edit) = edit.filter(|_| cluster.postmaster().is_none()) else {
            return Err(error);
        };
        preload::revert(edit)?;
        self.run(cluster)
            .context("it is down, and does not start without mlcache_hints either; see its log")?;
        bail!(
            "it did not start with mlcache_hints, and runs without it again; see its log ({error:#})"
        )
    }
}

/// Plans the restart that ends `--undo`, for a cluster that has the extension loaded.
pub fn plan_unloading(cluster: Cluster, may_restart: bool, plan: &mut Plan) {
    let postmaster = cluster.postmaster();
    let Some(postmaster) = postmaster.filter(Postmaster::has_loaded_extension) else {
        return;
    };
    let name = cluster.name.clone();
    match Restart::of(&cluster, &postmaster) {
        Some(restart) if may_restart => {
            plan.step(
                format!("restart {name}"),
                move |_| match preload::is_configured(&cluster)? {
                    true => crate::print(
                        "Not restarted: a line that setup did not write preloads it too.",
                    ),
                    false => restart.run(&cluster),
                },
            )
        }
        Some(restart) => plan.leave_to_user(format!(
            "Restart {name} to unload the extension: {}",
            restart.text(&cluster)
        )),
        None => plan.leave_to_user(format!("Restart {name} to unload the extension.")),
    }
}
