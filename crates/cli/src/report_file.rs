//! Where an HTML report goes.

use std::fs::{self, OpenOptions};
use std::path::Path;

use anyhow::Context;

pub struct ReportFile<'a>(&'a Path);

impl<'a> ReportFile<'a> {
    /// Tries the path and leaves it as it is, so that a mistake does not cost a long run.
    pub fn check(path: &'a Path) -> anyhow::Result<Self> {
        let is_new = path.symlink_metadata().is_err();
        let opened = OpenOptions::new().append(true).create(true).open(path);
        let tried = opened.and_then(|_| {
            if is_new {
                fs::remove_file(path)
            } else {
                Ok(())
            }
        });
        tried.with_context(|| cannot_write(path))?;
        Ok(Self(path))
    }

    pub fn write(&self, html: &str) -> anyhow::Result<()> {
        fs::write(self.0, html).with_context(|| cannot_write(self.0))
    }
}

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write the report to {}", path.display())
}
