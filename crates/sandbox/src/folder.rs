//! The temporary folder, and the user whom PostgreSQL runs as.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, ensure};
use mlcache_install::{Installation, Programs, install_extension};
use nix::unistd::{Gid, Uid, User, syncfs};
use tempfile::TempDir;

use crate::{Container, installation};

/// The folder goes when the last clone does, and every process holds one.
#[derive(Clone)]
pub struct Sandbox(Arc<Inner>, Option<Arc<Container>>);

pub struct Inner {
    folder: TempDir,
    pub programs: Programs,
    /// The machine's, whose client programs are used as they are.
    pub system: Installation,
    pub private: Installation,
    /// PostgreSQL refuses to run as root.
    unprivileged: Option<User>,
}

impl std::ops::Deref for Sandbox {
    type Target = Inner;

    fn deref(&self) -> &Inner {
        &self.0
    }
}

impl Sandbox {
    pub fn new(pg_config: Option<&Path>) -> anyhow::Result<Self> {
        let programs = Programs::beside_this_one()?;
        let system = Installation::find(pg_config, &programs)?;
        let folder = tempfile::Builder::new().prefix("mlcache-").tempdir();
        let folder = folder.context("cannot make a temporary folder; check TMPDIR")?;
        let unprivileged = match Uid::effective().is_root() {
            true => Some(User::from_name("nobody")?.context("there is no user named nobody")?),
            false => None,
        };
        let mode = if unprivileged.is_some() { 0o750 } else { 0o700 };
        chown(&folder, None, unprivileged.as_ref().map(|u| u.gid.as_raw()))?;
        fs::set_permissions(&folder, Permissions::from_mode(mode))?;

        let private = installation::mirror(&system, &folder.path().join("postgresql"))
            .with_context(|| format!("cannot mirror PostgreSQL from {}", system.bin.display()))?;
        let copy = Installation::find(Some(&private.bin.join("pg_config")), &programs);
        ensure!(
            !copy.is_ok_and(|copy| copy.lib == system.lib),
            "the PostgreSQL in {} cannot run from a temporary copy, since it looks for its files at fixed paths; \
             name another build with PG_CONFIG",
            system.bin.display()
        );
        install_extension(&programs, &private)?;
        Ok(Self(
            Arc::new(Inner {
                folder,
                programs,
                system,
                private,
                unprivileged,
            }),
            None,
        ))
    }

    /// The same folder, for instances and daemons that are to run in the container.
    pub fn within(&self, container: Container) -> Self {
        Self(self.0.clone(), Some(Arc::new(container)))
    }

    /// Moves a daemon's command, or with `is_postgres` an instance's, into the container if there is one.
    pub(crate) fn enclosed(&self, command: Command, is_postgres: bool) -> Command {
        let other = self.unprivileged.as_ref().filter(|_| is_postgres);
        let (user, group) = other.map_or((Uid::effective(), Gid::effective()), |u| (u.uid, u.gid));
        match &self.1 {
            Some(container) => container.enclose(&command, (user.as_raw(), group.as_raw())),
            None => command,
        }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Writes out all that is dirty on its file system.
    pub fn sync(&self) -> anyhow::Result<()> {
        Ok(syncfs(fs::File::open(self.path())?)?)
    }

    /// Where instances look for the proxy, unless they are told otherwise.
    pub fn proxy_socket(&self) -> PathBuf {
        self.path().join("proxy.sock")
    }

    /// A new folder that PostgreSQL can write to.
    pub fn postgres_folder(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.path().join(name);
        fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
        if let Some(user) = &self.unprivileged {
            chown(&path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        Ok(path)
    }

    /// Without the caller's `PG*` and `MLCACHE_*` variables, which describe other servers.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        let kept = ["PATH", "LD_LIBRARY_PATH"];
        let kept = kept.map(|name| std::env::var_os(name).map(|value| (name, value)));
        command.env_clear().envs(kept.into_iter().flatten());
        command.current_dir(self.path()).stdin(Stdio::null());
        command
    }

    /// A command that runs as the user who owns the instances.
    pub fn postgres_command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = self.command(program);
        // A build with its own libpq must not get the machine's, which may be older.
        if self.system.lib.join("libpq.so.5").exists() {
            command.env("LD_LIBRARY_PATH", &self.system.lib);
        }
        if let Some(user) = &self.unprivileged {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}
