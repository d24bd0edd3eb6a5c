//! `mlcache install`.

use std::path::PathBuf;

use mlcache_install::{Installation, Programs, install_extension};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo mlcache install\n  sudo mlcache install --from target/release --pg-config /usr/pgsql-17/bin/pg_config"
)]
pub struct Flags {
    /// The pg_config of the PostgreSQL to install into [default: the one that is found]
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,
    /// The folder in which the extension was built [default: this program's]
    #[arg(long, value_name = "FOLDER")]
    from: Option<PathBuf>,
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let programs = flags
        .from
        .clone()
        .map_or_else(Programs::beside_this_one, |folder| {
            Ok(Programs::within(folder))
        })?;
    let postgres = Installation::find(flags.pg_config.as_deref(), &programs)?;
    let files = install_extension(&programs, &postgres)?;
    let line = |file: &PathBuf| format!("installed {}\n", file.display());
    let installed: String = files.iter().map(line).collect();
    Ok(format!(
        "{installed}
Next, this starts the daemons, adds mlcache_hints to shared_preload_libraries and checks it all:
  sudo mlcache setup"
    ))
}
