//! A child process with a log file.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::container::ID_PREFIX;
use crate::usage::is_all_in_state;

const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// Polls until `probe` finds something, for a minute at most.
pub fn wait_until<T>(
    what: &str,
    mut probe: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        if let Some(found) = probe()? {
            return Ok(found);
        }
        ensure!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(POLL);
    }
}

/// Runs a command to its end, and returns what it printed.
pub fn run(command: &mut Command) -> anyhow::Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
    ensure!(
        output.status.success(),
        "{program} failed:\n{stdout}{stderr}"
    );
    Ok(stdout.into_owned())
}

pub fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub struct Process {
    /// In a container, Docker's client, which ends when the process does.
    child: Child,
    id: u32,
    /// Ends it and its children at once.
    hard_stop: Signal,
}

impl Process {
    /// Returns once `ready` finds something in what the process has added to its log.
    pub fn start<T>(
        mut command: Command,
        log: &Path,
        hard_stop: Signal,
        mut ready: impl FnMut(&str) -> Option<T>,
    ) -> anyhow::Result<(Self, T)> {
        let program = command.get_program().display().to_string();
        let before = read_log(log).len();
        let file = File::options().create(true).append(true).open(log)?;
        let child = command.stdout(file.try_clone()?).stderr(file).spawn();
        let child = child.with_context(|| format!("cannot run {program}"))?;
        let id = child.id();
        let mut process = Self {
            child,
            id,
            hard_stop,
        };
        let found = wait_until(&format!("{program} is ready"), || {
            let ended = process.child.try_wait()?.is_some();
            let log = read_log(log);
            let added = log.get(before..).unwrap_or_default();
            let contained = added
                .strip_prefix(ID_PREFIX)
                .and_then(|rest| rest.split_once('\n'));
            if let Some((id, _)) = contained {
                process.id = id.parse()?;
            }
            if ended {
                bail!("{program} did not start:\n{added}");
            }
            Ok(ready(added))
        })?;
        Ok((process, found))
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn ending(&mut self) -> anyhow::Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Does nothing once the process has been waited for, since its id may be another's by then.
    /// SIGSTOP reaches a process's threads one by one, so that is waited for.
    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        if self.child.try_wait()?.is_none() {
            match kill(Pid::from_raw(self.id.cast_signed()), signal) {
                Ok(()) | Err(Errno::ESRCH) => {}
                Err(cause) => return Err(cause.into()),
            }
            if signal == Signal::SIGSTOP {
                let is_frozen = || Ok(is_all_in_state(self.id, &['T', 'Z']).then_some(()));
                wait_until("a process is frozen", is_frozen)?;
            }
        }
        Ok(())
    }

    pub fn stop(&mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        self.signal(signal)?;
        wait_until("a process has stopped", || self.ending())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Err(error) = self.stop(self.hard_stop) {
            eprintln!("warning: process {} may still run: {error:#}", self.id());
        }
    }
}
