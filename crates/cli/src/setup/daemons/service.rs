//! Starts and stops a daemon: through systemd, or as a background process on a host without it.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::fs::{OpenOptionsExt, chown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use mlcache_config::DEFAULT_SOCKET;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::config::ConfigFile;
use super::units;
use crate::setup::process::{Process, has_systemd, systemctl, wait_until};
use crate::setup::{account, files};

const SOCKET_FOLDER: &str = "/run/mlcache";
/// A server reads its disk level's index before it listens.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Daemon {
    Server,
    Proxy,
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Daemon {
    pub fn name(self) -> &'static str {
        match self {
            Self::Server => "mlcache-server",
            Self::Proxy => "mlcache-proxy",
        }
    }

    pub fn config_file(self) -> PathBuf {
        match self {
            Self::Server => "/etc/mlcache/server.toml".into(),
            Self::Proxy => "/etc/mlcache/proxy.toml".into(),
        }
    }

    pub fn packaged_config(self) -> &'static str {
        match self {
            Self::Server => include_str!("../../../../../packaging/server.toml"),
            Self::Proxy => include_str!("../../../../../packaging/proxy.toml"),
        }
    }

    pub fn packaged_unit(self) -> &'static str {
        match self {
            Self::Server => include_str!("../../../../../packaging/mlcache-server.service"),
            Self::Proxy => include_str!("../../../../../packaging/mlcache-proxy.service"),
        }
    }

    pub fn command_line(self) -> [String; 3] {
        let text = |path: PathBuf| path.display().to_string();
        let (program, file) = (units::program(self), self.config_file());
        [text(program), "--config".to_owned(), text(file)]
    }

    pub fn is_running(self) -> bool {
        match has_systemd() {
            true => systemctl(&["is-active", "--quiet", self.name()]).is_ok(),
            false => self.background_process().is_some(),
        }
    }

    pub fn is_enabled(self) -> bool {
        systemctl(&["is-enabled", "--quiet", self.name()]).is_ok()
    }

    pub fn set_enabled(self, is_wanted: bool) -> anyhow::Result<()> {
        if has_systemd() && self.is_enabled() != is_wanted {
            systemctl(&[if is_wanted { "enable" } else { "disable" }, self.name()])?;
        }
        Ok(())
    }

    /// Also starts one that does not run. It returns once the daemon listens.
    pub fn restart(self) -> anyhow::Result<()> {
        let log = if has_systemd() {
            systemctl(&["daemon-reload"])?;
            // After a few failed starts, systemd refuses another until they are forgotten.
            systemctl(&["reset-failed", self.name()]).ok();
            systemctl(&["restart", self.name()])?;
            format!("journalctl -u {self}")
        } else {
            self.stop()?;
            self.start_in_background()?.display().to_string()
        };
        let socket = ConfigFile::open(self)?.get("socket");
        let socket = socket.or((self == Self::Proxy).then(|| DEFAULT_SOCKET.to_owned()));
        match socket {
            Some(socket) => {
                let is_over = || UnixStream::connect(&socket).is_ok() || !self.is_running();
                wait_until(PATIENCE, is_over)
            }
            // A wrong setting ends a daemon at once.
            None => wait_until(Duration::from_secs(1), || !self.is_running()),
        };
        ensure!(self.is_running(), "it has stopped; see {log}");
        Ok(())
    }

    pub fn stop(self) -> anyhow::Result<()> {
        if has_systemd() {
            // One that keeps failing is not active, but has to be stopped. One whose unit is gone cannot be.
            let stopped = systemctl(&["stop", self.name()]);
            return if self.is_running() {
                stopped.map(drop)
            } else {
                Ok(())
            };
        }
        if let Some(process) = self.background_process() {
            kill(Pid::from_raw(process.0.try_into()?), Signal::SIGTERM)?;
            let has_ended = wait_until(PATIENCE, || process.command_line().is_empty());
            ensure!(has_ended, "process {} does not end", process.0);
        }
        Ok(())
    }

    /// The process that runs with this daemon's configuration file, as the daemons' user.
    fn background_process(self) -> Option<Process> {
        let (user, _) = account::daemon_ids().ok()?;
        let [_, arguments @ ..] = self.command_line();
        Process::all().find(|process: &Process| {
            process.status("Uid").first() == Some(&user)
                && process.command_line().get(1..) == Some(&arguments[..])
        })
    }

    /// Returns the path of its log.
    fn start_in_background(self) -> anyhow::Result<PathBuf> {
        let (user, group) = account::daemon_ids()?;
        if !fs::exists(SOCKET_FOLDER)? {
            files::create_folders(Path::new(SOCKET_FOLDER))?;
            chown(SOCKET_FOLDER, Some(user), Some(group))?;
        }
        let path = PathBuf::from(format!("/var/log/{self}.log"));
        let log = (File::options().create(true).append(true).mode(0o640)).open(&path);
        let log = log.with_context(|| format!("cannot write {}", path.display()))?;
        let [program, arguments @ ..] = self.command_line();
        let mut command = Command::new(&program);
        command.args(arguments).env_clear().current_dir("/");
        command.uid(user).gid(group).process_group(0);
        command.stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log);
        let mut child = (command.spawn()).with_context(|| format!("cannot run {program}"))?;
        // Its command line appears in /proc a moment after it has started.
        wait_until(PATIENCE, || {
            self.is_running() || !matches!(child.try_wait(), Ok(None))
        });
        Ok(path)
    }
}
