//! A PostgreSQL instance with the extension preloaded. It listens on a Unix socket only.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, ensure};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::signal::Signal;

use postgres::{Client, NoTls};

use crate::Sandbox;
use crate::process::{Process, read_log, run, wait_until};

const USER: &str = "postgres";

pub struct Instance {
    // Before the sandbox, so that the process ends before its folder goes.
    postmaster: Option<Process>,
    sandbox: Sandbox,
    name: String,
    /// Holds the socket and the data directory.
    home: PathBuf,
    settings: BTreeMap<String, String>,
    variables: Vec<(&'static str, PathBuf)>,
    /// A program and its arguments, which are put before `postgres`.
    wrapper: Vec<OsString>,
}

impl Sandbox {
    /// A new cluster, not yet started.
    pub fn instance(&self, name: &str, initdb_flags: &[&str]) -> anyhow::Result<Instance> {
        let mut instance = Instance::new(self, name, BTreeMap::new())?;
        instance.set(&[
            ("listen_addresses", ""),
            ("shared_preload_libraries", "mlcache_hints"),
            (
                "mlcache.proxy_socket",
                &self.proxy_socket().to_string_lossy(),
            ),
            ("mlcache.tracked_size", "1GB"),
            // Whoever measures or counts reads surveys at a time of their own choosing.
            ("mlcache.survey_rate", "0"),
        ]);
        let mut initdb = self.postgres_command(self.system.bin.join("initdb"));
        initdb.args(["--no-sync", "--auth=trust", "--locale=C", "--encoding=UTF8"]);
        // As in the earlier versions, unless the caller's flags say otherwise.
        initdb.args((self.system.major >= 18).then_some("--no-data-checksums"));
        run(initdb
            .args(["-U", USER])
            .args(initdb_flags)
            .arg(instance.data()))?;
        Ok(instance)
    }
}

impl Instance {
    pub const USER: &str = USER;

    fn new(
        sandbox: &Sandbox,
        name: &str,
        settings: BTreeMap<String, String>,
    ) -> anyhow::Result<Self> {
        let home = sandbox.postgres_folder(name)?;
        let sockets = format!("\"{}\"", home.display());
        let mut instance = Self {
            postmaster: None,
            sandbox: sandbox.clone(),
            name: name.to_owned(),
            home,
            settings,
            variables: Vec::new(),
            wrapper: Vec::new(),
        };
        instance.set(&[
            ("cluster_name", name),
            ("unix_socket_directories", &sockets),
        ]);
        Ok(instance)
    }

    /// A copy of this stopped instance's files and settings, not yet started.
    pub fn clone_as(&self, name: &str) -> anyhow::Result<Self> {
        ensure!(
            self.postmaster.is_none(),
            "a running instance cannot be copied"
        );
        let clone = Self::new(&self.sandbox, name, self.settings.clone())?;
        let mut copy = self.sandbox.postgres_command("cp");
        run(copy.arg("-a").arg(self.data()).arg(clone.data()))?;
        Ok(clone)
    }

    /// A streaming standby of this running instance, not yet started.
    pub fn standby(&self, name: &str) -> anyhow::Result<Self> {
        let standby = Self::new(&self.sandbox, name, self.settings.clone())?;
        let mut backup = self.tool("pg_basebackup");
        backup.args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]);
        run(backup.arg("--pgdata").arg(standby.data()))?;
        Ok(standby)
    }

    /// Makes this stopped clone a streaming standby of another clone, which has not run since.
    pub fn follow(&mut self, primary: &Self) -> anyhow::Result<()> {
        let mut touch = self.sandbox.postgres_command("touch");
        run(touch.arg(self.data().join("standby.signal")))?;
        let host = primary
            .home
            .to_string_lossy()
            .replace('\\', "\\\\")
            .replace('\'', "\\'");
        self.set(&[("primary_conninfo", &format!("host='{host}' user={USER}"))]);
        Ok(())
    }

    /// From its next start it runs where this view of the sandbox says, with these variables.
    pub fn move_to(&mut self, sandbox: &Sandbox, variables: Vec<(&'static str, PathBuf)>) {
        (self.sandbox, self.variables) = (sandbox.clone(), variables);
    }

    /// From its next start, this program with these arguments runs it, as valgrind would.
    pub fn run_under(&mut self, wrapper: Vec<OsString>) {
        self.wrapper = wrapper;
    }

    /// Stops it at once, and deletes its files.
    pub fn remove(mut self) -> anyhow::Result<()> {
        self.postmaster = None;
        Ok(fs::remove_dir_all(&self.home)?)
    }

    /// Takes this stopped instance's databases and WAL out of the OS cache.
    pub fn drop_os_cache(&self) -> anyhow::Result<()> {
        // Only clean pages can go.
        self.sandbox.sync()?;
        let databases = fs::read_dir(self.data().join("base"))?.map(|entry| Ok(entry?.path()));
        for folder in databases.chain([anyhow::Ok(self.data().join("pg_wal"))]) {
            for file in fs::read_dir(folder?)? {
                let everything = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
                posix_fadvise(File::open(file?.path())?, 0, 0, everything)?;
            }
        }
        Ok(())
    }

    /// For the next start.
    pub fn set(&mut self, settings: &[(&str, &str)]) -> &mut Self {
        let owned = |&(name, value): &(&str, &str)| (name.to_owned(), value.to_owned());
        self.settings.extend(settings.iter().map(owned));
        self
    }

    /// Back to its default, from the next start.
    pub fn unset(&mut self, name: &str) -> &mut Self {
        self.settings.remove(name);
        self
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        ensure!(self.postmaster.is_none(), "{} is running", self.name);
        let file = self.sandbox.path().join(format!("{}.conf", self.name));
        let line = |(name, value): (&String, &String)| {
            let quoted = value.replace('\\', "\\\\").replace('\'', "''");
            format!("{name} = '{}'\n", quoted.replace('\n', "\\n"))
        };
        fs::write(&file, self.settings.iter().map(line).collect::<String>())?;
        fs::set_permissions(&file, Permissions::from_mode(0o644))?;

        let mut words = self.wrapper.clone();
        words.push(self.sandbox.private.bin.join("postgres").into());
        let mut postgres = self.sandbox.postgres_command(&words[0]);
        postgres.args(&words[1..]);
        postgres.arg("-D").arg(self.data());
        postgres.arg(format!("--config-file={}", file.display()));
        postgres.envs(self.variables.iter().cloned());
        let postgres = self.sandbox.enclosed(postgres, true);
        let ready = |log: &str| log.contains("database system is ready to").then_some(());
        let (postmaster, ()) = Process::start(postgres, &self.log_file(), Signal::SIGQUIT, ready)?;
        self.postmaster = Some(postmaster);
        Ok(())
    }

    /// A fast shutdown.
    pub fn stop(&mut self) -> anyhow::Result<()> {
        let status = self.end(Signal::SIGINT)?;
        ensure!(status.success(), "PostgreSQL failed:\n{}", self.log());
        Ok(())
    }

    pub(crate) fn end(&mut self, signal: Signal) -> anyhow::Result<ExitStatus> {
        self.postmaster
            .take()
            .context("it is not running")?
            .stop(signal)
    }

    pub fn connect(&self) -> anyhow::Result<Client> {
        self.connect_to("postgres")
    }

    pub fn connect_to(&self, database: &str) -> anyhow::Result<Client> {
        let mut config = postgres::Config::new();
        config.host_path(&self.home).user(USER).dbname(database);
        Ok(config.connect(NoTls)?)
    }

    /// Waits until `mlcache.stats` gives this state of the tier.
    pub fn wait_for_tier(&self, state: &str) -> anyhow::Result<()> {
        let mut client = self.connect()?;
        wait_until(&format!("the tier is {state} for {}", self.name), || {
            let row = client.query_one("SELECT tier FROM mlcache.stats", &[])?;
            Ok((row.get::<_, &str>(0) == state).then_some(()))
        })
    }

    /// One of PostgreSQL's client programs, set up to connect to this instance.
    pub fn tool(&self, name: &str) -> Command {
        let mut tool = (self.sandbox).postgres_command(self.sandbox.system.bin.join(name));
        tool.env("PGHOST", &self.home).env("PGUSER", USER);
        tool
    }

    pub fn run_tool(&self, name: &str, arguments: &[&str]) -> anyhow::Result<String> {
        run(self.tool(name).args(arguments))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The folder of its socket.
    pub fn host(&self) -> &Path {
        &self.home
    }

    pub fn data(&self) -> PathBuf {
        self.home.join("data")
    }

    pub fn id(&self) -> Option<u32> {
        self.postmaster.as_ref().map(Process::id)
    }

    pub fn log(&self) -> String {
        read_log(&self.log_file())
    }

    fn log_file(&self) -> PathBuf {
        self.sandbox.path().join(format!("{}.log", self.name))
    }
}
