//! The disk level's files. Their space is taken at the start, since foyer does not recover from a failed write.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use mlcache_config::Size;
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use tracing::warn;

pub const LEAST: Size = Size(32 << 20);
/// Each file is open all the time.
const MOST_FILES: u64 = 4096;
/// Some are always being written or cleared.
const FEWEST_FILES: u64 = 16;
const LEAST_FILE_BYTES: u64 = LEAST.0 / FEWEST_FILES;
/// A level that does not fit leaves one part in this many of the room to others.
const LEFT_FREE: u64 = 10;

pub struct Space {
    pub size: Size,
    pub file_bytes: u64,
}

/// As foyer names it.
fn file(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("foyer-storage-direct-fs-{number:08}"))
}

/// What the files have already, or most of what they could have.
fn room(folder: &Path) -> io::Result<u64> {
    const STAT_BLOCK_BYTES: u64 = 512;
    let files = (0..=MOST_FILES).filter_map(|number| fs::metadata(file(folder, number)).ok());
    let held: u64 = files.map(|file| file.blocks() * STAT_BLOCK_BYTES).sum();
    let system = statvfs(folder)?;
    let all = held.saturating_add(system.f_bavail.saturating_mul(system.f_frsize));
    Ok(held.max(all - all / LEFT_FREE))
}

/// The present files' length is kept while it gives a workable number of them, and so are their pages.
fn file_bytes(folder: &Path, usable: u64) -> u64 {
    let workable = |&bytes: &u64| {
        bytes.is_power_of_two()
            && bytes >= LEAST_FILE_BYTES
            && (FEWEST_FILES..=MOST_FILES).contains(&(usable / bytes))
    };
    let present = fs::metadata(file(folder, 0)).ok().map(|file| file.len());
    let fitting = (usable / MOST_FILES).next_power_of_two();
    present
        .filter(workable)
        .unwrap_or(fitting.max(LEAST_FILE_BYTES))
}

/// As much of `wanted` as the file system has room for. `None` if that is too little to use.
pub fn reserve(folder: &Path, wanted: Size) -> io::Result<Option<Space>> {
    let room = Size(room(folder)?);
    if room < LEAST {
        warn!(%wanted, %room, "the file system is full, so the server runs without its disk level");
        return Ok(None);
    }
    let usable = wanted.0.min(room.0);
    let file_bytes = file_bytes(folder, usable);
    let files = usable / file_bytes;
    let size = Size(files * file_bytes);
    if room < wanted {
        warn!(%wanted, %size, "the file system has room for only a part of --disk-size");
    }
    // foyer leaves the files of a larger size where they are.
    for number in files..=MOST_FILES {
        let _mostly_absent = fs::remove_file(file(folder, number));
    }
    let open = |number: u64| {
        OpenOptions::new()
            .create(true)
            .append(true)
            .open(file(folder, number))
    };
    // First, so that files which were longer give their space back.
    (0..files).try_for_each(|number| open(number)?.set_len(file_bytes))?;
    for number in 0..files {
        if let Err(cause) = fallocate(open(number)?, FallocateFlags::empty(), 0, file_bytes) {
            warn!(%cause, "the disk level's space cannot be reserved, so keep it free");
            break;
        }
    }
    Ok(Some(Space { size, file_bytes }))
}
