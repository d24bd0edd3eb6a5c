//! A sandbox that outlives the program that made it.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Context;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Daemon, Instance, Sandbox, wait_until};

const PROCESS_IDS: &str = "mlcache-demo.pids";

impl Sandbox {
    /// Leaves the folder and these processes for [`stop_kept`].
    pub fn keep(&self, instances: Vec<Instance>, daemons: Vec<Daemon>) -> anyhow::Result<()> {
        let ids = instances.iter().filter_map(Instance::id);
        let ids = ids.chain(daemons.iter().map(Daemon::id));
        let lines: String = ids.map(|id| format!("{id}\n")).collect();
        fs::write(self.path().join(PROCESS_IDS), lines)?;
        std::mem::forget((instances, daemons, self.clone()));
        Ok(())
    }
}

/// Stops the processes of a kept sandbox, and removes its folder.
pub fn stop_kept(folder: &Path) -> anyhow::Result<()> {
    let not_ours = || format!("{} is not the folder of a kept demo", folder.display());
    let ids = fs::read_to_string(folder.join(PROCESS_IDS)).with_context(not_ours)?;
    let ids: Result<Vec<u32>, _> = ids.lines().map(str::parse).collect();
    let folder = folder.canonicalize()?;
    for id in ids.with_context(not_ours)? {
        if runs_in(id, &folder) {
            kill(Pid::from_raw(id.cast_signed()), Signal::SIGINT)
                .with_context(|| format!("cannot stop process {id}"))?;
            let what = format!("process {id} has stopped");
            wait_until(&what, || Ok((!runs_in(id, &folder)).then_some(())))?;
        }
    }
    fs::remove_dir_all(&folder).with_context(|| format!("cannot remove {}", folder.display()))
}

/// An id may have passed to another process. Ours all have the folder in their arguments.
fn runs_in(id: u32, folder: &Path) -> bool {
    let name = folder.file_name().unwrap_or_default().as_bytes();
    let arguments = fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
    let mut steps = arguments.split(|&byte| byte == b'/');
    !name.is_empty() && steps.any(|step| step == name)
}
