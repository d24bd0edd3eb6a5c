//! Ways for an instance to die.

use std::fs;

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Instance, usage, wait_until};

/// Empty once the process has ended, whether or not anyone has waited for it.
fn title(id: u32) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default())
        .into_owned()
}

impl Instance {
    /// The postmaster's, each with its id and its title.
    pub fn children(&self) -> anyhow::Result<Vec<(u32, String)>> {
        let children = usage::children(self.id().context("it is not running")?)?;
        Ok(children.map(|id| (id, title(id))).collect())
    }

    /// An immediate shutdown, or with SIGKILL the postmaster's death. Returns once its children have gone.
    pub fn crash(&mut self, signal: Signal) -> anyhow::Result<()> {
        let postmaster = self.id().context("it is not running")?;
        if signal == Signal::SIGKILL {
            // So that it starts no child between the count and its death.
            kill(Pid::from_raw(postmaster.cast_signed()), Signal::SIGSTOP)?;
        }
        let children = self.children()?;
        self.end(signal)?;
        // Until it is a zombie, a child still holds the shared memory, and PostgreSQL would refuse to start.
        wait_until("PostgreSQL's processes have ended", || {
            Ok(children
                .iter()
                .all(|&(id, _)| usage::is_all_in_state(id, &['Z']))
                .then_some(()))
        })
    }

    /// Returns once PostgreSQL has recovered.
    pub fn kill_backend(&self, id: u32) -> anyhow::Result<()> {
        ensure!(
            self.children()?.iter().any(|child| child.0 == id),
            "{id} is no process of {}",
            self.name()
        );
        let starts = || self.log().matches("database system is ready to").count();
        let before = starts();
        kill(Pid::from_raw(id.cast_signed()), Signal::SIGKILL)?;
        wait_until("PostgreSQL has recovered", || {
            Ok((starts() > before).then_some(()))
        })
    }
}
