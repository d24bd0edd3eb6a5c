//! mlcache's own files, in a build folder or under an installation's prefix.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

#[derive(Clone)]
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

    pub fn within(folder: PathBuf) -> Self {
        Self { folder }
    }

    pub fn program(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.folder.join(name);
        ensure!(path.is_file(), "{} is missing; run make", path.display());
        Ok(path)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The bytes of the extension for this major version. Cargo's own file is the newest build, of any.
    pub fn library(&self, major: u32) -> anyhow::Result<Vec<u8>> {
        let mark = format!("mlcache_hints for PostgreSQL {major}\0");
        let names = ["mlcache_hints".to_owned(), format!("mlcache_hints-{major}")];
        for path in names
            .iter()
            .filter_map(|name| self.shared_object(name).ok())
        {
            let bytes =
                std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            if memchr::memmem::find(&bytes, mark.as_bytes()).is_some() {
                return Ok(bytes);
            }
        }
        bail!(
            "the extension for PostgreSQL {major} is missing; run make with PG_CONFIG set to its pg_config, or see --from"
        )
    }

    pub fn volume_model(&self) -> anyhow::Result<PathBuf> {
        self.shared_object("mlcache_volume")
    }

    fn shared_object(&self, name: &str) -> anyhow::Result<PathBuf> {
        let built = self.program(&format!("lib{name}.so"));
        built.or_else(|_| self.program(&format!("../lib/mlcache/{name}.so")))
    }
}
