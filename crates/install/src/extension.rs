//! The extension's files.

use std::fs::Permissions;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::{Installation, Programs};

/// The control file is last, so that the extension is never offered before it is whole.
const SQL_FILES: [(&str, &str); 3] = [
    (
        "mlcache_hints--0.1.0.sql",
        include_str!("../../../sql/mlcache_hints--0.1.0.sql"),
    ),
    (
        "mlcache_hints--0.1.0--0.2.0.sql",
        include_str!("../../../sql/mlcache_hints--0.1.0--0.2.0.sql"),
    ),
    (
        "mlcache_hints.control",
        include_str!("../../../sql/mlcache_hints.control"),
    ),
];

/// The version of the SQL objects that `CREATE EXTENSION` makes from these files.
pub fn sql_version() -> &'static str {
    let [.., (_, control)] = SQL_FILES;
    let mut lines = control.lines();
    let version = lines.find_map(|line: &str| line.strip_prefix("default_version = "));
    version.unwrap_or_default().trim_matches('\'')
}

/// Each file's path, contents and mode.
fn files<'a>(library: &'a [u8], into: &Installation) -> Vec<(PathBuf, &'a [u8], u32)> {
    let mut files = vec![(into.lib.join("mlcache_hints.so"), library, 0o755)];
    for (name, text) in SQL_FILES {
        let path = into.share.join("extension").join(name);
        files.push((path, text.as_bytes(), 0o644));
    }
    files
}

/// Whether this PostgreSQL has the extension, of any version.
pub fn has_extension(postgres: &Installation) -> bool {
    let control = postgres.share.join("extension/mlcache_hints.control");
    postgres.lib.join("mlcache_hints.so").is_file() && control.is_file()
}

/// Whether `install_extension` would change nothing. It fails if there is no build for this PostgreSQL.
pub fn is_current(from: &Programs, postgres: &Installation) -> anyhow::Result<bool> {
    let library = from.library(postgres.major)?;
    let mut files = files(&library, postgres).into_iter();
    Ok(files.all(|(path, bytes, _)| std::fs::read(path).is_ok_and(|found| found == bytes)))
}

/// Returns the files that it wrote.
pub fn install_extension(from: &Programs, into: &Installation) -> anyhow::Result<Vec<PathBuf>> {
    let library = from.library(into.major)?;
    let files = files(&library, into);
    for (path, bytes, mode) in &files {
        replace(path, bytes, *mode).map_err(|cause| {
            let advice = match cause.kind() {
                ErrorKind::PermissionDenied => "; run this as root, or as that folder's owner",
                _ => "",
            };
            anyhow::anyhow!("cannot write {}: {}{advice}", path.display(), cause.kind())
        })?;
    }
    Ok(files.into_iter().map(|(path, ..)| path).collect())
}

/// Writing into a library that is loaded would crash the server, so the name gets a new file.
fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(bytes)?;
    (file.as_file()).set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
