//! The programs and systemd units, for a host on which no package has put them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use mlcache_install::Programs;

use super::{Access, Daemon, OwnFiles};
use crate::setup::process::has_systemd;

const LOCAL_UNITS: &str = "/etc/systemd/system";
const PACKAGED_UNITS: [&str; 2] = ["/lib/systemd/system", "/usr/lib/systemd/system"];
/// The daemons' user can run programs in these, whereas a home folder is closed to it.
const SYSTEM_FOLDERS: [&str; 2] = ["/usr/bin", "/usr/local/bin"];
const COPIES: &str = "/usr/local/lib/mlcache";

/// The file that is run for this daemon.
pub fn program(daemon: Daemon) -> PathBuf {
    let programs = Programs::beside_this_one().ok();
    let folder = programs.as_ref().map(Programs::folder);
    let system = SYSTEM_FOLDERS.map(Path::new);
    let folder = folder.filter(|folder: &&Path| system.contains(folder));
    folder.unwrap_or(COPIES.as_ref()).join(daemon.name())
}

/// Returns whether the daemon's program or unit changes.
pub fn provide(daemon: Daemon, files: &mut OwnFiles) -> anyhow::Result<bool> {
    let name = format!("{daemon}.service");
    let unit = Path::new(LOCAL_UNITS).join(&name);
    let is_someone_elses = match fs::read(&unit) {
        Ok(text) => !files.journal.has_made(&unit, &text),
        Err(_) => (PACKAGED_UNITS.iter()).any(|folder| Path::new(folder).join(&name).exists()),
    };
    if has_systemd() && is_someone_elses {
        return Ok(false);
    }

    let source = Programs::beside_this_one()?.program(daemon.name())?;
    let program = program(daemon);
    let mut is_changed = false;
    if program != source {
        let bytes = fs::read(&source).with_context(|| format!("cannot read {source:?}"))?;
        is_changed |= files.provide(program.clone(), bytes, Access::Program)?;
    }
    if has_systemd() {
        let packaged = format!("/usr/bin/{daemon}");
        let text = (daemon.packaged_unit()).replace(&packaged, &program.to_string_lossy());
        is_changed |= files.provide(unit, text.into(), Access::Everyone)?;
    }
    Ok(is_changed)
}

/// The server's unit makes the file system read-only, so a disk level needs an exception. Returns whether that is new.
pub fn allow_writing(folder: &str, files: &mut OwnFiles) -> anyhow::Result<bool> {
    if !has_systemd() {
        return Ok(false);
    }
    let hidden = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];
    ensure!(
        !hidden.iter().any(|top| Path::new(folder).starts_with(top)),
        "--disk {folder}: the server's unit hides home and temporary folders from it; choose another"
    );
    let escaped = folder.replace('\\', r"\\").replace('"', "\\\"");
    let escaped = escaped.replace('%', "%%");
    let text = format!(
        "# Written by mlcache setup, for the disk level.\n\
         [Unit]\nRequiresMountsFor=\"{escaped}\"\n\n[Service]\nReadWritePaths=\"{escaped}\"\n"
    );
    let path = Path::new(LOCAL_UNITS).join("mlcache-server.service.d/disk.conf");
    files.provide(path, text.into(), Access::Everyone)
}
