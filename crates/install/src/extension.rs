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

/// Returns the files that it wrote.
pub fn install_extension(from: &Programs, into: &Installation) -> anyhow::Result<Vec<PathBuf>> {
    let library = from.library(into.major)?;
    let mut files = vec![(into.lib.join("mlcache_hints.so"), &library[..], 0o755)];
    for (name, text) in SQL_FILES {
        let path = into.share.join("extension").join(name);
        files.push((path, text.as_bytes(), 0o644));
    }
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
