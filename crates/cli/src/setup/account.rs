//! The operating system's users: the daemons' own, and the owners of clusters.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::Context;
use nix::unistd::{Gid, Group, Uid, User, setegid, seteuid};

use super::process::run;

/// The name of the daemons' user, and of the group whose members may use their sockets.
pub const MLCACHE: &str = "mlcache";

pub fn is_root() -> bool {
    Uid::effective().is_root()
}

pub fn daemon_user() -> Option<User> {
    User::from_name(MLCACHE).ok().flatten()
}

/// The ids of the daemons' user and group.
pub fn daemon_ids() -> anyhow::Result<(u32, u32)> {
    let user = daemon_user().context("there is no user mlcache")?;
    Ok((user.uid.as_raw(), user.gid.as_raw()))
}

pub fn create_daemon_user() -> anyhow::Result<()> {
    let mut useradd = Command::new("useradd");
    useradd.args(["--system", "--user-group", "--no-create-home"]);
    useradd.args(["--home-dir", "/nonexistent", "--shell", "/usr/sbin/nologin"]);
    run(useradd.arg(MLCACHE)).map(drop)
}

pub fn is_member(user: &str) -> bool {
    let group = Group::from_name(MLCACHE).ok().flatten();
    group.is_some_and(|group: Group| group.mem.iter().any(|member| member == user))
}

pub fn set_membership(user: &str, is_wanted: bool) -> anyhow::Result<()> {
    if is_member(user) != is_wanted {
        let flag = if is_wanted { "--add" } else { "--delete" };
        run(Command::new("gpasswd").args([flag, user, MLCACHE]))?;
    }
    Ok(())
}

/// A command that runs as this user, with all its groups. A cluster's files name the programs that are run for
/// it, so those must never run as root.
pub fn command_as(user: &User, program: impl AsRef<OsStr>) -> Command {
    let mut command = match is_root() {
        true => {
            let mut runuser = Command::new("runuser");
            runuser.args(["-u", &user.name, "--"]).arg(program);
            runuser
        }
        false => Command::new(program),
    };
    command.current_dir("/");
    command
}

/// Does `work` with this user's effective ids, which are what PostgreSQL's peer authentication sees.
pub fn acting_as<T>(user: &User, work: impl FnOnce() -> T) -> anyhow::Result<T> {
    if !is_root() {
        return Ok(work());
    }
    let own_group = Gid::effective();
    let switched = setegid(user.gid).and_then(|()| seteuid(user.uid));
    let result = switched.map(|()| work());
    seteuid(Uid::from_raw(0))?;
    setegid(own_group)?;
    result.with_context(|| format!("cannot act as the user {}", user.name))
}
