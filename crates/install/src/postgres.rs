//! Where a PostgreSQL keeps its files.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};

/// The extension is built for this major version.
const MAJOR: &str = "15";

#[derive(Clone, Debug)]
pub struct Installation {
    pub bin: PathBuf,
    pub lib: PathBuf,
    pub share: PathBuf,
}

impl Installation {
    /// Without a path, tries the `pg_config` on the `PATH`, and then Debian's and Red Hat's.
    pub fn find(pg_config: Option<&Path>) -> anyhow::Result<Self> {
        if let Some(given) = pg_config {
            return Self::ask(given);
        }
        let packaged = [
            format!("/usr/lib/postgresql/{MAJOR}/bin/pg_config"),
            format!("/usr/pgsql-{MAJOR}/bin/pg_config"),
        ];
        Self::ask(Path::new("pg_config"))
            .or_else(|first| {
                let found = packaged.iter().find_map(|at| Self::ask(at.as_ref()).ok());
                found.ok_or(first)
            })
            .with_context(|| format!("no PostgreSQL {MAJOR} was found; give --pg-config PATH"))
    }

    fn ask(pg_config: &Path) -> anyhow::Result<Self> {
        let output = Command::new(pg_config)
            .args(["--version", "--bindir", "--pkglibdir", "--sharedir"])
            .output()
            .with_context(|| format!("cannot run {}", pg_config.display()))?;
        let output = String::from_utf8_lossy(&output.stdout);
        let lines = Vec::from_iter(output.lines());
        let version = lines.first().and_then(|l| l.strip_prefix("PostgreSQL "));
        let (Some(version), [_, bin, lib, share]) = (version, &lines[..]) else {
            bail!("{} does not answer as pg_config does", pg_config.display());
        };
        ensure!(
            version.split(|c: char| !c.is_ascii_digit()).next() == Some(MAJOR),
            "{} belongs to PostgreSQL {version}, and mlcache needs PostgreSQL {MAJOR}",
            pg_config.display()
        );
        Ok(Self {
            bin: bin.into(),
            lib: lib.into(),
            share: share.into(),
        })
    }
}
