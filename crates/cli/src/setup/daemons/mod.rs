//! The host's daemons: which of them run, with what configuration, and the steps that start them.

mod config;
mod disk;
mod local;
mod remote;
mod service;
mod units;

use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::ensure;
use mlcache_config::{DEFAULT_SOCKET, HostPort, Size};

use super::journal::{Change, Journal};
use super::plan::Plan;
use super::{account, files, process};
use config::ConfigFile;

pub use service::Daemon;

#[derive(clap::Args)]
#[group(id = "daemons")]
pub struct Flags {
    /// Use this cache server, and run none on this host; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["memory", "disk", "disk_size"])]
    server: Vec<HostPort>,
    /// A file with the token for --server. The proxy gets a copy
    #[arg(long, value_name = "FILE", requires = "server")]
    token_file: Option<PathBuf>,
    /// Use TLS to --server, and trust the certificates in this PEM file. The proxy gets a copy
    #[arg(long, value_name = "FILE", requires = "server")]
    tls_ca: Option<PathBuf>,
    /// Send the token to another host even without TLS
    #[arg(long, requires = "server")]
    insecure: bool,
    /// The memory of this host's server: auto, a percentage or a size [default: as it is configured]
    #[arg(long, value_name = "SIZE", value_parser = local::parse_memory)]
    memory: Option<String>,
    /// Keep more pages in this folder, on a local SSD
    #[arg(long, value_name = "FOLDER")]
    disk: Option<PathBuf>,
    /// How much of that disk to use [default: half of its free space]
    #[arg(long, value_name = "SIZE", value_parser = disk::parse_size)]
    disk_size: Option<Size>,
    /// Set up PostgreSQL only, for daemons that you run yourself
    #[arg(long, conflicts_with_all = ["server", "memory", "disk", "disk_size"])]
    no_daemons: bool,
}

impl Flags {
    fn has_server_settings(&self) -> bool {
        self.memory.is_some() || self.disk.is_some() || self.disk_size.is_some()
    }
}

/// The socket to which this host's clusters connect.
pub struct Socket {
    pub path: PathBuf,
    /// If it is not, PostgreSQL's user must be in the daemons' group.
    pub is_open_to_all: bool,
}

impl Socket {
    fn of(config: &ConfigFile) -> Self {
        let mode = config.get("socket-mode").unwrap_or_default();
        Self {
            path: config.get("socket").unwrap_or(DEFAULT_SOCKET.into()).into(),
            is_open_to_all: mode.ends_with(['2', '3', '6', '7']),
        }
    }
}

/// Returns `None` if the daemons are the user's own affair.
pub fn plan(flags: &Flags, journal: &Journal, plan: &mut Plan) -> anyhow::Result<Option<Socket>> {
    if flags.no_daemons {
        return Ok(None);
    }
    ensure!(
        account::is_root(),
        "setting up the daemons needs root; run this with sudo, or give --no-daemons"
    );
    let mut server = ConfigFile::open(Daemon::Server)?;
    let mut proxy = ConfigFile::open(Daemon::Proxy)?;
    let path = Socket::of(&proxy).path;
    let is_ours = Daemon::Proxy.is_running() || Daemon::Server.is_running();
    if !is_ours && UnixStream::connect(&path).is_ok() {
        let found = format!("a daemon that you started listens at {}", path.display());
        ensure!(
            flags.server.is_empty() && !flags.has_server_settings(),
            "{found}; stop it, or give those flags to your own daemons"
        );
        plan.remark(format!("The daemons are left alone, since {found}."));
        return Ok(None);
    }

    if account::daemon_user().is_none() {
        plan.step("create the system user mlcache", |_| {
            account::create_daemon_user()
        });
    }
    let mut files = OwnFiles { journal, plan };
    // Instances may be using the server's socket, with no proxy between.
    let has_no_proxy = server.get("socket").map(PathBuf::from) == Some(path.clone());
    let mut running = if !flags.server.is_empty() {
        ensure!(
            !(has_no_proxy && Daemon::Server.is_running()),
            "this host's server listens at {}, which the proxy needs; stop and disable it first",
            path.display()
        );
        remote::configure(flags, &mut proxy, &mut files)?;
        vec![proxy]
    } else if has_no_proxy {
        local::configure_server(flags, &mut server, &mut files)?;
        vec![server]
    } else if local::serves(&server, &proxy) {
        local::configure_server(flags, &mut server, &mut files)?;
        local::link(&mut server, &mut proxy)?;
        vec![server, proxy]
    } else {
        ensure!(
            !flags.has_server_settings(),
            "--memory and --disk are for a server on this host, but {} names another one",
            Daemon::Proxy.config_file().display()
        );
        vec![proxy]
    };

    for config in &mut running {
        config.must_restart |= units::provide(config.daemon, &mut files)?;
    }
    let socket = running.last().map(Socket::of);
    if !flags.server.is_empty() && Daemon::Server.is_running() {
        plan.remark("This host's mlcache-server is left running. Stop it if no proxy uses it.");
    }
    for config in running {
        plan_running(config, plan);
    }
    Ok(socket)
}

fn plan_running(config: ConfigFile, plan: &mut Plan) {
    let (daemon, must_restart) = (config.daemon, config.must_restart);
    config.plan_writing(plan);
    if process::has_systemd() && !daemon.is_enabled() {
        plan.step(format!("start {daemon} at boot"), move |journal| {
            journal.record(Change::Enabled { daemon })?;
            daemon.set_enabled(true)
        });
    }
    if !daemon.is_running() {
        plan.step(format!("start {daemon}"), move |journal: &mut Journal| {
            journal.record(Change::Started { daemon })?;
            daemon.restart()
        });
    } else if must_restart {
        plan.step(format!("restart {daemon}"), move |_| daemon.restart());
    }
    if !process::has_systemd() {
        plan.leave_to_user(format!(
            "There is no systemd, so {daemon} does not start at boot. Run this again then, \
             or have your init system run, as the user mlcache: {}",
            daemon.command_line().join(" ")
        ));
    }
}

/// Plans the files that `setup` makes as a whole.
struct OwnFiles<'a> {
    journal: &'a Journal,
    plan: &'a mut Plan,
}

/// Who may read a file that `setup` makes.
#[derive(Clone, Copy)]
enum Access {
    Everyone,
    Program,
    DaemonsOnly,
}

impl OwnFiles<'_> {
    /// Returns whether the file changes. It refuses to replace a file that is the user's.
    fn provide(
        &mut self,
        path: PathBuf,
        contents: Vec<u8>,
        access: Access,
    ) -> anyhow::Result<bool> {
        if let Ok(old) = std::fs::read(&path) {
            if old == contents {
                return Ok(false);
            }
            ensure!(
                self.journal.has_made(&path, &old),
                "{} has contents that mlcache setup did not write; move it away first",
                path.display()
            );
        }
        plan_file(path, contents, access, self.plan);
        Ok(true)
    }
}

fn plan_file(path: PathBuf, contents: Vec<u8>, access: Access, plan: &mut Plan) {
    let what = format!("write {}", path.display());
    plan.step(what, move |journal: &mut Journal| {
        journal.record(Change::File {
            path: path.clone(),
            hash: files::hash(&contents),
        })?;
        let (mode, owner) = match access {
            Access::Everyone => (0o644, None),
            Access::Program => (0o755, None),
            Access::DaemonsOnly => (0o600, Some(account::daemon_ids()?)),
        };
        files::create(&path, &contents, mode, owner)
    });
}
