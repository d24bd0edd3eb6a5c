//! This process's connection to the tier. It carries reads only.

use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use mlcache_client::{Connection, Error};

use crate::postgres::ProcessLocal;
use crate::settings;
use crate::shared::{Epoch, Shared};

/// The epoch, and a hash of the socket's path: a reload reaches each process at its own time.
type Origin = (Epoch, u64);

static CONNECTION: ProcessLocal<Cell<Option<(Origin, Connection)>>> =
    ProcessLocal::new(Cell::new(None));

/// Makes one request, which may take `mlcache.timeout` at most. What arrives is not verified.
/// A failure closes the connection, so that no late reply is ever read, and takes the link down.
/// So does a tier that has become slower than the disk.
pub fn ask<T>(
    shared: &Shared,
    epoch: Epoch,
    pages: usize,
    request: impl FnOnce(&mut Connection, Instant) -> Result<T, Error>,
) -> Option<T> {
    // An earlier request for the same read may have waited in vain.
    shared.link.epoch().filter(|&now| now == epoch)?;
    let started = Instant::now();
    let deadline = started + settings::timeout();
    let answer = settings::with_proxy_socket(|path: &Path| {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let origin = (epoch, hasher.hash_one(path.as_os_str().as_bytes()));
        let mut connection = match CONNECTION.take().filter(|(old, _)| *old == origin) {
            Some((_, connection)) => connection,
            None => Connection::unix(path, shared.identity.instance).ok()?,
        };
        let answer = request(&mut connection, deadline).ok()?;
        CONNECTION.set(Some((origin, connection)));
        Some(answer)
    });
    shared.pace.note_answer(pages, started.elapsed());
    if answer.is_none() || shared.pace.is_slow() {
        shared.link.take_down(epoch);
        shared.alarm.wake();
    }
    answer
}
