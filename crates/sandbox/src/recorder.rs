//! A running `mlcache trace`.

use std::path::{self, Path, PathBuf};

use anyhow::ensure;
use nix::sys::signal::Signal;

use crate::process::{Process, read_log};
use crate::{Daemon, Sandbox};

pub struct Recorder {
    process: Process,
    log: PathBuf,
}

impl Sandbox {
    /// Returns once the instances have begun to send their events. It runs outside any container.
    pub fn recorder(&self, server: &Daemon, file: &Path) -> anyhow::Result<Recorder> {
        let mut command = self.command(self.programs.program("mlcache")?);
        command
            .arg("trace")
            .arg(path::absolute(file)?)
            .arg("--socket")
            .arg(server.socket());
        let log = self.path().join("trace.log");
        let ready = |log: &str| log.contains("recording from").then_some(());
        let (process, ()) = Process::start(command, &log, Signal::SIGINT, ready)?;
        Ok(Recorder { process, log })
    }
}

impl Recorder {
    pub fn finish(mut self) -> anyhow::Result<()> {
        ensure!(
            self.process.stop(Signal::SIGINT)?.success(),
            "the recording failed:\n{}",
            read_log(&self.log)
        );
        Ok(())
    }
}
