//! A private PostgreSQL installation, made of links to the machine's. `postgres` finds its
//! libraries and extensions relative to its own file, so that one is a copy.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use mlcache_install::Installation;

pub fn mirror(system: &Installation, root: &Path) -> io::Result<Installation> {
    let under_root =
        |folder: &Path| -> PathBuf { root.join(folder.strip_prefix("/").unwrap_or(folder)) };
    let extensions = system.share.join("extension");
    let folders = [&system.bin, &system.lib, &system.share, &extensions];
    for folder in folders.map(|folder| under_root(folder)) {
        fs::create_dir_all(&folder)?;
        // Whatever the umask is, PostgreSQL's user must get through.
        for step in folder.ancestors().take_while(|step| step.starts_with(root)) {
            fs::set_permissions(step, Permissions::from_mode(0o755))?;
        }
    }
    for program in ["postgres", "pg_config"].map(|name| system.bin.join(name)) {
        fs::copy(&program, under_root(&program))?;
    }
    for folder in &folders[1..] {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let link = under_root(&entry.path());
            if !link.exists() && !entry.file_name().as_bytes().starts_with(b"mlcache_hints") {
                symlink(entry.path(), link)?;
            }
        }
    }
    Ok(Installation {
        major: system.major,
        bin: under_root(&system.bin),
        lib: under_root(&system.lib),
        share: under_root(&system.share),
    })
}
