//! When the kernel must kill a process for lack of memory, the cache should go, and its memory with it.
//!
//! Backends that read a level directly have its file open, which would keep the memory of a killed daemon in use,
//! and the kernel would turn to PostgreSQL next. So each such level has a *janitor*: a small second process that
//! waits for the level's end, and then frees its pages.

use std::io::{self, stdin, stdout};
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Command, ExitCode};
use std::{fs, thread};

use mlcache_level::{Backing, release_remains};
use nix::sys::signal::SigSet;
use tracing::warn;

/// The first argument of a janitor. The second is where the pages start in the file.
const JANITOR: &str = "--free-pages-at-exit";
const FIRST_TO_BE_KILLED: &str = "1000";

/// A score that differs from the parent's was given to this daemon on purpose, and stays.
pub fn volunteer_for_oom_kill() {
    let own = "/proc/self/oom_score_adj";
    let parents = fs::read(format!("/proc/{}/oom_score_adj", parent_id()));
    if parents.is_ok_and(|parents| fs::read(own).is_ok_and(|own| own != parents && own != b"0\n")) {
        return;
    }
    if let Err(error) = fs::write(own, FIRST_TO_BE_KILLED) {
        warn!(%error, "cannot raise the OOM score, so the kernel may kill PostgreSQL before the cache");
    }
}

pub(crate) fn start_janitor(backing: &Backing) -> io::Result<()> {
    let remains = backing.remains()?;
    let mut janitor = Command::new("/proc/self/exe")
        .arg0("mlcache-janitor")
        .args([JANITOR, &remains.first_page_byte.to_string()])
        .stdin(remains.lifeline)
        .stdout(remains.file)
        .spawn()?;
    let reaper = thread::Builder::new().name("janitor".to_owned());
    reaper.spawn(move || janitor.wait()).map(drop)
}

/// Call it first in `main`. If this process is a janitor, it does that job and returns how it went.
pub fn act_as_janitor() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == JANITOR)?;
    let first_page_byte = arguments.next()?.to_str()?.parse().ok()?;
    // A terminal or systemd signals all of a daemon's processes, and this one has to be the last.
    let outcome = (SigSet::all().thread_block().map_err(io::Error::from))
        .and_then(|()| io::copy(&mut stdin(), &mut io::sink()))
        .and_then(|_| release_remains(stdout(), first_page_byte));
    Some(outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}
