//! A PostgreSQL cluster on this host, and what `setup` does to it.

mod conf;
mod find;
mod needs;
mod preload;
mod restart;
mod sql;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;
use mlcache_install::Installation;
use nix::unistd::User;
use postgres::{Client, Config};

use super::account;
use super::process::Process;
use crate::doctor;

pub use find::find;
pub use needs::Needs;
pub use preload::revert as revert_preload;
pub use restart::plan_unloading;
pub use sql::drop_extension;

#[derive(Clone)]
pub struct Cluster {
    /// Debian's name for it, such as `15/main`, or else its data directory.
    pub name: String,
    data: PathBuf,
    config_file: PathBuf,
    owner: User,
    major: String,
    /// Its name in Debian's postgresql-common, without the version.
    debian_name: Option<String>,
    /// The program and the arguments of its last start.
    command_line: Vec<String>,
}

/// What `postmaster.pid` says of a running cluster.
pub struct Postmaster {
    process: Process,
    /// In seconds since the epoch.
    start_time: i64,
    port: u16,
    /// The folder of its socket, or else its first address.
    host: String,
}

impl Postmaster {
    fn of(data: &Path) -> Option<Self> {
        let text = fs::read_to_string(data.join("postmaster.pid")).ok()?;
        let line = |number: usize| text.lines().nth(number - 1).unwrap_or_default();
        let process = Process(line(1).parse().ok()?);
        // A file that a crash left, or that was copied with the cluster, may name another process.
        let is_elsewhere = match process.link("cwd") {
            Some(folder) => folder != data,
            None => fs::canonicalize(line(2)).ok()? != data,
        };
        if is_elsewhere || !find::is_postgres(process) {
            return None;
        }
        let host = match (line(5), line(6)) {
            ("", "*" | "0.0.0.0" | "::") => "localhost",
            ("", address) => address,
            (folder, _) => folder,
        };
        Some(Self {
            process,
            start_time: line(3).parse().ok()?,
            port: line(4).parse().ok()?,
            host: host.to_owned(),
        })
    }
}

impl Cluster {
    pub fn postmaster(&self) -> Option<Postmaster> {
        Postmaster::of(&self.data)
    }

    /// Connects as the cluster's owner would: in the role of `PGUSER`, of the owner's name, or `postgres`.
    pub fn connect(&self, database: &str) -> anyhow::Result<Client> {
        let postmaster = self.postmaster().context("it is not running")?;
        let connect = |role: &str| {
            let mut config = Config::new();
            config.host(&postmaster.host).port(postmaster.port);
            config.user(role).dbname(database);
            account::acting_as(&self.owner, || doctor::connect(config))?
        };
        let role = std::env::var("PGUSER").unwrap_or_else(|_| self.owner.name.clone());
        connect(&role).or_else(|error: anyhow::Error| connect("postgres").map_err(|_| error))
    }

    fn command(&self, program: &Path) -> Command {
        account::command_as(&self.owner, program)
    }

    fn installation(&self) -> anyhow::Result<Installation> {
        let major = &self.major;
        let last_run = self.command_line.first().map(Path::new);
        let last_run = last_run.and_then(Path::parent).map(Path::to_owned);
        let packaged = [
            format!("/usr/lib/postgresql/{major}/bin"),
            format!("/usr/pgsql-{major}/bin"),
            "/usr/local/pgsql/bin".to_owned(),
            "/usr/bin".to_owned(),
        ];
        let folders = last_run.into_iter().chain(packaged.map(PathBuf::from));
        let pg_config = folders
            .map(|folder: PathBuf| folder.join("pg_config"))
            .find(|path: &PathBuf| path.is_file())
            .context("its pg_config was not found; install the package that has it")?;
        let installation = Installation::ask_with(&pg_config, self.command(&pg_config))?;
        anyhow::ensure!(
            installation.major.to_string() == *major,
            "it is of PostgreSQL {major}, but {} is of {}; start it once, so that its programs can be found",
            pg_config.display(),
            installation.major
        );
        Ok(installation)
    }
}

/// The value of a setting that `postgres` was given as `-c name=value` or `--name=value`.
fn option<'a>(command_line: &'a [String], name: &str) -> Option<&'a str> {
    command_line.iter().rev().find_map(|word: &String| {
        let assignment = word.strip_prefix("--").or(word.strip_prefix("-c"));
        let (key, value) = assignment.unwrap_or(word).trim_start().split_once('=')?;
        let is_it = key.replace('-', "_").eq_ignore_ascii_case(name);
        is_it.then_some(value)
    })
}

/// The folder that `postgres` was given with `-D`.
fn folder_option(command_line: &[String]) -> Option<&Path> {
    let place = command_line
        .iter()
        .rposition(|word| word.starts_with("-D"))?;
    match &command_line[place][2..] {
        "" => command_line.get(place + 1).map(Path::new),
        attached => Some(Path::new(attached)),
    }
}
