//! A server or a proxy.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use anyhow::bail;
use nix::sys::signal::Signal;

use crate::Sandbox;
use crate::process::{Process, read_log};

pub struct Daemon {
    // Before the sandbox, so that the process ends before its folder goes.
    process: Process,
    launch: Launch,
    address: String,
}

struct Launch {
    sandbox: Sandbox,
    program: &'static str,
    socket: PathBuf,
    log: PathBuf,
    flags: Vec<OsString>,
}

impl Sandbox {
    /// On a free port of the loopback address.
    pub fn server(&self, flags: &[&str]) -> anyhow::Result<Daemon> {
        let socket = self.path().join("server.sock");
        let mut server = self.daemon(
            "mlcache-server",
            socket,
            &["--listen", "127.0.0.1:0"],
            flags,
        )?;
        // A restart must come back where the proxy looks.
        server.launch.flags[1] = server.address.clone().into();
        Ok(server)
    }

    pub fn proxy(&self, server: &str, flags: &[&str]) -> anyhow::Result<Daemon> {
        self.proxy_from(&[&["--server", server], flags].concat())
    }

    /// The flags name its servers, or a file that does.
    pub fn proxy_from(&self, flags: &[&str]) -> anyhow::Result<Daemon> {
        self.daemon("mlcache-proxy", self.proxy_socket(), &[], flags)
    }

    /// One of several servers or proxies, whose socket and log have this name. `program` is
    /// `mlcache-server` or `mlcache-proxy`, and the flags must say where a server listens.
    pub fn named_daemon(
        &self,
        program: &'static str,
        name: &str,
        flags: &[String],
    ) -> anyhow::Result<Daemon> {
        Daemon::start(Launch {
            sandbox: self.clone(),
            program,
            socket: self.path().join(format!("{name}.sock")),
            log: self.path().join(format!("{name}.log")),
            flags: flags.iter().map(Into::into).collect(),
        })
    }

    fn daemon(
        &self,
        program: &'static str,
        socket: PathBuf,
        first_flags: &[&str],
        flags: &[&str],
    ) -> anyhow::Result<Daemon> {
        Daemon::start(Launch {
            sandbox: self.clone(),
            program,
            socket,
            log: self.path().join(format!("{program}.log")),
            flags: first_flags.iter().chain(flags).map(Into::into).collect(),
        })
    }
}

impl Launch {
    /// Also returns the TCP address, which is empty for a proxy.
    fn start(&self) -> anyhow::Result<(Process, String)> {
        let mut command = (self.sandbox).command(self.sandbox.programs.program(self.program)?);
        // The folder's own permissions keep other users out.
        command.args(&self.flags).args(["--socket-mode", "666"]);
        command.arg("--socket").arg(&self.socket);
        // Root's PostgreSQL runs as another user.
        command.args(
            match self.flags.iter().any(|flag| flag == "--direct-reads") {
                true => &[][..],
                false => &["--direct-reads", "all"],
            },
        );
        Process::start(
            self.sandbox.enclosed(command, false),
            &self.log,
            Signal::SIGKILL,
            |log| {
                let after = log.split_once("listening address=").unwrap_or_default().1;
                let address = after.split_whitespace().next().unwrap_or_default();
                log.contains("listening socket=")
                    .then(|| address.to_owned())
            },
        )
    }
}

impl Daemon {
    fn start(launch: Launch) -> anyhow::Result<Self> {
        let (process, address) = launch.start()?;
        Ok(Self {
            process,
            launch,
            address,
        })
    }

    /// The server's `HOST:PORT`.
    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn socket(&self) -> &Path {
        &self.launch.socket
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn log(&self) -> String {
        read_log(&self.launch.log)
    }

    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        match self.process.ending()? {
            Some(status) => bail!(
                "{} has ended ({status}):\n{}",
                self.launch.program,
                self.log()
            ),
            None => Ok(()),
        }
    }

    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        self.process.signal(signal)
    }

    pub fn stop(&mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        self.process.stop(signal)
    }

    /// For the next restart.
    pub fn set_flag(&mut self, name: &str, value: &str) -> &mut Self {
        let flags = &mut self.launch.flags;
        match flags.iter().position(|flag| flag == name) {
            Some(place) => flags[place + 1] = value.into(),
            None => flags.extend([name.into(), value.into()]),
        }
        self
    }

    /// Kills it first, if it is running.
    pub fn restart(&mut self) -> anyhow::Result<()> {
        self.stop(Signal::SIGKILL)?;
        self.process = self.launch.start()?.0;
        Ok(())
    }
}
