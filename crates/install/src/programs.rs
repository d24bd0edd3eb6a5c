//! mlcache's own files, in a build folder or under an installation's prefix.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

pub struct Programs {
    folder: PathBuf,
}

impl Programs {
    /// Those beside the running program. Cargo puts a test one folder further down.
    pub fn beside_this_one() -> anyhow::Result<Self> {
        let mut folder = std::env::current_exe().context("cannot find this program's folder")?;
        folder.pop();
        if folder.ends_with("deps") {
            folder.pop();
        }
        Ok(Self { folder })
    }

    pub fn program(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.folder.join(name);
        ensure!(path.is_file(), "{} is missing; run make", path.display());
        Ok(path)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The extension.
    pub fn library(&self) -> anyhow::Result<PathBuf> {
        self.shared_object("mlcache_hints")
    }

    pub fn volume_model(&self) -> anyhow::Result<PathBuf> {
        self.shared_object("mlcache_volume")
    }

    fn shared_object(&self, name: &str) -> anyhow::Result<PathBuf> {
        let built = self.program(&format!("lib{name}.so"));
        built.or_else(|_| self.program(&format!("../lib/mlcache/{name}.so")))
    }
}
