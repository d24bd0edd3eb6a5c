//! A level on a local SSD, under the server's memory.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use mlcache_config::Size;
use nix::sys::statvfs::statvfs;

use super::config::ConfigFile;
use super::{Flags, OwnFiles, units};
use crate::setup::journal::{Change, Journal};
use crate::setup::{account, files};

const MB: u64 = 1 << 20;
const LEAST_BYTES: u64 = 32 * MB;

pub fn parse_size(text: &str) -> Result<Size, String> {
    match text.parse()? {
        Size(..LEAST_BYTES) => Err("a disk level needs 32MB or more".to_owned()),
        size => Ok(size),
    }
}

pub fn configure(
    flags: &Flags,
    server: &mut ConfigFile,
    own_files: &mut OwnFiles,
) -> anyhow::Result<()> {
    let configured = server.get("disk").map(PathBuf::from);
    let folder = match (&flags.disk, flags.disk_size) {
        (Some(given), _) => own_folder(given)?,
        (None, Some(_)) => configured.clone().context("--disk-size needs --disk")?,
        (None, None) => return Ok(()),
    };
    let is_same_folder = configured.as_ref() == Some(&folder);
    let free = free_bytes(&folder)?;
    let bytes = match flags.disk_size {
        Some(Size(bytes)) => Some(bytes),
        None if is_same_folder && server.get("disk-size").is_some() => None,
        None => Some((free / 2).max(LEAST_BYTES)),
    };
    if let Some(bytes) = bytes {
        // What the level already takes of its folder is not free, but is its own.
        ensure!(
            is_same_folder || bytes <= free,
            "{} has only {} free; give a smaller --disk-size",
            folder.display(),
            Size(free)
        );
        let size = match bytes % (1024 * MB) {
            0 => format!("{}GB", bytes / (1024 * MB)),
            _ => format!("{}MB", bytes / MB),
        };
        server.set("disk-size", size)?;
    }

    let is_plain = |text: &&str| !text.contains(char::is_control);
    let text = folder.to_str().filter(is_plain);
    let text =
        text.context("--disk: the folder's name must be UTF-8, without control characters")?;
    server.set("disk", text)?;
    if !folder.exists() {
        let path = folder.clone();
        let what = format!("make the folder {text}");
        own_files.plan.step(what, move |journal: &mut Journal| {
            journal.record(Change::DiskFolder { path: path.clone() })?;
            files::create_folders(&path)?;
            let (user, group) = account::daemon_ids()?;
            chown(&path, Some(user), Some(group))?;
            Ok(fs::set_permissions(&path, Permissions::from_mode(0o700))?)
        });
    }
    server.must_restart |= units::allow_writing(text, own_files)?;
    Ok(())
}

/// A folder that exists and is someone else's, such as a mount point, keeps its owner and gets a subfolder.
fn own_folder(given: &Path) -> anyhow::Result<PathBuf> {
    let is_usable = |folder: &Path| match fs::metadata(folder) {
        Ok(found) => found.is_dir() && account::daemon_ids().is_ok_and(|(id, _)| id == found.uid()),
        Err(_) => true,
    };
    let given = fs::canonicalize(given).or_else(|_| std::path::absolute(given))?;
    let given = PathBuf::from_iter(given.components());
    ensure!(
        given.is_dir() || !given.exists(),
        "--disk {}: this is not a folder",
        given.display()
    );
    let within = given.join(account::MLCACHE);
    let found = [given, within.clone()].into_iter().find(|it| is_usable(it));
    found.with_context(|| format!("{} is not a folder of the user mlcache", within.display()))
}

fn free_bytes(folder: &Path) -> anyhow::Result<u64> {
    let existing = folder.ancestors().find(|step: &&Path| step.exists());
    let space = statvfs(existing.unwrap_or(folder))?;
    Ok(space.blocks_available() * space.fragment_size())
}
