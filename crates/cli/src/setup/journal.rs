//! The record of what `setup` has changed on this host.
//!
//! A change is recorded before it is made, so taking one back must be harmless if it never happened.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::daemons::Daemon;
use super::files::{self, LineEdit};

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case")]
pub enum Change {
    /// The extension was added to a cluster's `shared_preload_libraries`.
    Preload {
        pgdata: PathBuf,
        edit: LineEdit,
    },
    /// A key was set in a daemon's configuration file.
    Key {
        daemon: Daemon,
        edit: LineEdit,
    },
    /// A file was made, with contents of this BLAKE3 hash.
    File {
        path: PathBuf,
        hash: String,
    },
    /// The folder of a disk level was made.
    DiskFolder {
        path: PathBuf,
    },
    /// A user joined the daemons' group.
    Membership {
        user: String,
    },
    Enabled {
        daemon: Daemon,
    },
    Started {
        daemon: Daemon,
    },
    Extension {
        pgdata: PathBuf,
        database: String,
        is_schema_new: bool,
    },
}

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    changes: Vec<Change>,
}

pub struct Journal {
    path: PathBuf,
    changes: Vec<Change>,
    /// A lock on the journal's folder, which keeps a second run out.
    _lock: Option<File>,
}

impl Journal {
    pub fn open(path: &Path, is_read_only: bool) -> anyhow::Result<Self> {
        let path = std::path::absolute(path)?;
        let context = || format!("cannot use the journal {}", path.display());
        let lock = (!is_read_only).then(|| lock_folder_of(&path));
        let lock = lock.transpose().with_context(context)?;
        let changes = read(&path).with_context(context)?;
        Ok(Self {
            path,
            changes,
            _lock: lock,
        })
    }

    /// The oldest is first.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Whether `setup` wrote the file with these contents.
    pub fn has_made(&self, file: &Path, contents: &[u8]) -> bool {
        self.changes.contains(&Change::File {
            path: file.to_owned(),
            hash: files::hash(contents),
        })
    }

    pub fn record(&mut self, change: Change) -> anyhow::Result<()> {
        let earlier = self.changes.iter_mut().find(|old| match (&**old, &change) {
            (Change::File { path: old, .. }, Change::File { path, .. }) => old == path,
            // A key may go back and forth between two values, and each edit is undone in its turn.
            (Change::Key { .. }, _) => false,
            (old, new) => old == new,
        });
        match earlier {
            Some(earlier) => *earlier = change,
            None => self.changes.push(change),
        }
        self.save()
    }

    pub fn forget(&mut self, change: &Change) -> anyhow::Result<()> {
        if let Some(place) = self.changes.iter().rposition(|old| old == change) {
            self.changes.remove(place);
        }
        self.save()
    }

    fn save(&self) -> anyhow::Result<()> {
        if self.changes.is_empty() {
            return files::remove(&self.path);
        }
        let contents = serde_json::to_vec_pretty(&Contents {
            version: VERSION,
            changes: self.changes.clone(),
        })?;
        files::create(&self.path, &contents, 0o600, None)
    }
}

fn lock_folder_of(path: &Path) -> anyhow::Result<File> {
    let folder = path.parent().unwrap_or(path);
    let opened = files::create_folders(folder).and_then(|()| File::open(folder));
    let folder = opened.map_err(files::with_advice)?;
    folder
        .try_lock()
        .context("another mlcache setup is running")?;
    Ok(folder)
}

fn read(path: &Path) -> anyhow::Result<Vec<Change>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other.map_err(files::with_advice)?,
    };
    let contents: Contents =
        serde_json::from_slice(&bytes).context("it is damaged, or from a later mlcache")?;
    ensure!(contents.version == VERSION, "it is from a later mlcache");
    Ok(contents.changes)
}
