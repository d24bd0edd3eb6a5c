//! Where a PostgreSQL keeps its files.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};

use crate::Programs;

const MAJORS: RangeInclusive<u32> = 15..=18;

#[derive(Clone, Debug)]
pub struct Installation {
    pub major: u32,
    pub bin: PathBuf,
    pub lib: PathBuf,
    pub share: PathBuf,
}

impl Installation {
    /// Without a path or `PG_CONFIG`, the first that the extension has been built for: the `pg_config`
    /// on the `PATH`, and then Debian's and Red Hat's.
    pub fn find(pg_config: Option<&Path>, programs: &Programs) -> anyhow::Result<Self> {
        let variable = std::env::var_os("PG_CONFIG").filter(|path| !path.is_empty());
        if let Some(given) = pg_config.or(variable.as_ref().map(Path::new)) {
            return Self::ask(given);
        }
        let packaged = MAJORS.rev().flat_map(|major| {
            [
                format!("/usr/lib/postgresql/{major}/bin/pg_config"),
                format!("/usr/pgsql-{major}/bin/pg_config"),
            ]
        });
        let places = ["pg_config".to_owned()].into_iter().chain(packaged);
        let found = Vec::from_iter(places.filter_map(|at| Self::ask(at.as_ref()).ok()));
        let built = found.iter().find(|one| programs.library(one.major).is_ok());
        (built.or(found.first()).cloned())
            .context("no PostgreSQL 15 to 18 was found; give --pg-config PATH")
    }

    fn ask(pg_config: &Path) -> anyhow::Result<Self> {
        Self::ask_with(pg_config, Command::new(pg_config))
    }

    /// `command` runs `pg_config`, perhaps as another user.
    pub fn ask_with(pg_config: &Path, mut command: Command) -> anyhow::Result<Self> {
        let output = command
            .args(["--version", "--bindir", "--pkglibdir", "--sharedir"])
            .output()
            .with_context(|| format!("cannot run {}", pg_config.display()))?;
        let output = String::from_utf8_lossy(&output.stdout);
        let lines = Vec::from_iter(output.lines());
        let version = lines.first().and_then(|l| l.strip_prefix("PostgreSQL "));
        let (Some(version), [_, bin, lib, share]) = (version, &lines[..]) else {
            bail!("{} does not answer as pg_config does", pg_config.display());
        };
        let digits = version.split(|c: char| !c.is_ascii_digit()).next();
        let major = digits.and_then(|digits| digits.parse().ok()).unwrap_or(0);
        ensure!(
            MAJORS.contains(&major),
            "{} belongs to PostgreSQL {version}, and mlcache needs PostgreSQL 15 to 18",
            pg_config.display()
        );
        Ok(Self {
            major,
            bin: bin.into(),
            lib: lib.into(),
            share: share.into(),
        })
    }
}
