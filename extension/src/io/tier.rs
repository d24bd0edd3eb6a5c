//! This process's connections to the tier. They carry reads only.

use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use mlcache_client::{Connection, Error};

use super::waits::Waiting;
use crate::postgres::ProcessLocal;
use crate::settings;
use crate::shared::{Epoch, Shared};

/// The epoch, and a hash of the socket's path: a reload reaches each process at its own time.
type Origin = (Epoch, u64);
type Opened = (Origin, Connection);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// For the requests that the process waits for.
    Usual,
    /// For those of [`super::early`].
    Early,
}

static CONNECTIONS: ProcessLocal<[Cell<Option<Opened>>; 2]> =
    ProcessLocal::new([const { Cell::new(None) }; 2]);

fn origin(epoch: Epoch, socket: &Path) -> Origin {
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    (epoch, hasher.hash_one(socket.as_os_str().as_bytes()))
}

/// The lane's connection, unless it is from another origin.
fn take(lane: Lane, now: Origin) -> Option<Opened> {
    CONNECTIONS[lane as usize]
        .take()
        .filter(|(old, _)| *old == now)
}

pub fn hang_up(lane: Lane) {
    CONNECTIONS[lane as usize].set(None);
}

pub fn is_connected(lane: Lane, epoch: Epoch) -> bool {
    let current = settings::with_proxy_socket(|socket| take(lane, origin(epoch, socket)));
    let is_connected = current.is_some();
    CONNECTIONS[lane as usize].set(current);
    is_connected
}

pub fn ask<T>(
    shared: &Shared,
    epoch: Epoch,
    pages: usize,
    request: impl FnOnce(&mut Connection, Instant) -> Result<T, Error>,
) -> Option<T> {
    ask_on(Lane::Usual, shared, epoch, pages, request)
}

/// Makes one request, which may take `mlcache.timeout` at most. What arrives is not verified.
/// A failure closes the connection, so that no late reply is ever read. No process asks again until the sender
/// has found out whether the tier is busy or gone.
///
/// On the early lane, only a timeout counts against the link: a daemon may have no room for a second
/// connection, or may have given up on an answer that lay too long. `pages` is 0 if none are awaited.
pub fn ask_on<T>(
    lane: Lane,
    shared: &Shared,
    epoch: Epoch,
    pages: usize,
    request: impl FnOnce(&mut Connection, Instant) -> Result<T, Error>,
) -> Option<T> {
    // An earlier request for the same read may have waited in vain.
    let shedding = &shared.pace.shedding;
    shared
        .link
        .epoch()
        .filter(|&now| now == epoch && !shedding.is_paused())?;
    let started = Instant::now();
    let deadline = started + settings::timeout();
    let answer = settings::with_proxy_socket(|socket: &Path| {
        let (origin, _waiting) = (origin(epoch, socket), Waiting::begin(shared));
        let mut connection = match take(lane, origin) {
            Some((_, connection)) => connection,
            None => Connection::unix(socket, shared.identity.instance)?,
        };
        let answer = request(&mut connection, deadline)?;
        CONNECTIONS[lane as usize].set(Some((origin, connection)));
        Ok(answer)
    });
    let has_failed = match lane {
        Lane::Usual => answer.is_err(),
        Lane::Early => matches!(answer, Err(Error::TimedOut)),
    };
    if has_failed && shared.link.epoch() == Some(epoch) {
        shedding.note_failure();
        shared.alarm.wake();
    } else if pages > 0 {
        shedding.note_answer(started.elapsed(), shared.pace.limit(pages));
    }
    answer.ok()
}
