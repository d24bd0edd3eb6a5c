//! The page map in a file, from a clean shutdown to the next start. Nothing else may use the map or
//! the data directory during these calls.
//!
//! A saved entry is taken only if nothing can have changed its block:
//!
//! 1. `pg_control` says that the instance was shut down, and has the same bytes as it had then.
//! 2. There is no `backup_label`.
//! 3. The relation file has the same inode, size, mtime and ctime. Its ctime was in the past when the
//!    map was saved, so that any later change shows, and its bytes were durable.
//! 4. The saved map has been removed for good, so that it is never taken after a crash, and is in no
//!    online backup.

mod format;

use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use mlcache_protocol::PAGE_BYTES;

use self::format::{Reader, Stamp, Writer};
use crate::{DataDirectory, FileKey, Inode, PageMap, RelationFile};

pub const FILE_NAME: &str = "mlcache.map";
const PARTIAL_NAME: &str = "mlcache.map.partial";
/// For making the files durable, and again for writing their entries. Further files are left out.
const STEP_BUDGET: Duration = Duration::from_secs(5);
/// Longer than a tick of the clock that the kernel stamps files with.
const TICK: Duration = Duration::from_millis(20);
/// Of a file system that keeps whole seconds.
const COARSE_TICK_SECONDS: i64 = 2;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("pg_control does not show a clean shutdown")]
    NotShutDown,
    #[error("pg_control has changed since it was saved")]
    Outdated,
    #[error("the data directory is a backup")]
    Backup,
    #[error("it is damaged")]
    Damaged,
    #[error("its format is version {0}, which this build cannot read")]
    Version(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub pages: u64,
    /// Files.
    pub left_out: u64,
}

/// `syncs` is PostgreSQL's `fsync`.
pub fn save(directory: &DataDirectory, map: PageMap<'_>, syncs: bool) -> Result<Summary, Error> {
    let control = control_hash(&directory.path)?;
    let partial = directory.path.join(PARTIAL_NAME);
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&partial)?;
    let saved = write(&file, control, directory, map, syncs).and_then(|summary| {
        // If a power cut damages or loses it, the next start is cold and no more.
        fs::rename(&partial, directory.path.join(FILE_NAME)).map(|()| summary)
    });
    if saved.is_err() {
        // The volume may be full. If this fails too, the next start removes it.
        let _ = fs::remove_file(&partial);
    }
    Ok(saved?)
}

fn write(
    file: &File,
    control: blake3::Hash,
    directory: &DataDirectory,
    map: PageMap<'_>,
    syncs: bool,
) -> io::Result<Summary> {
    std::thread::sleep(TICK);
    file.write_all_at(&[0], 0)?;
    let now = file.metadata()?;
    let deadline = syncs.then(|| Instant::now() + STEP_BUDGET);
    let is_durable = |path: &Path| {
        deadline.is_none_or(|deadline| {
            Instant::now() < deadline && File::open(path).and_then(|open| open.sync_data()).is_ok()
        })
    };

    let mut writer = Writer::new(BufWriter::new(file), control)?;
    let (mut summary, mut files) = (Summary::default(), Vec::new());
    for (name, relative) in directory.folders().all_files() {
        let path = directory.path.join(&relative);
        let Ok(status) = path.metadata() else {
            continue;
        };
        let inode = Inode::of(&status);
        let key = FileKey { inode, name };
        if !map.knows(&key) {
            continue;
        }
        if is_settled(&status, &now) && is_durable(&path) {
            let place = writer.file(relative.as_os_str().as_bytes(), Stamp::of(&status))?;
            files.push((place, key, (status.len() / PAGE_BYTES as u64) as u32));
        } else {
            summary.left_out += 1;
        }
    }
    // Going through the whole map would make the kernel provide the parts that were never used.
    let deadline = Instant::now() + STEP_BUDGET;
    for (place, key, blocks) in files {
        if Instant::now() > deadline {
            summary.left_out += 1;
            continue;
        }
        for (block, entry) in
            (0..blocks).filter_map(|block| Some((block, map.lookup(&key, block)?)))
        {
            writer.entry(place, block, entry)?;
            summary.pages += 1;
        }
    }
    writer.finish()?.flush()?;
    Ok(summary)
}

fn is_settled(file: &Metadata, now: &Metadata) -> bool {
    let tick = if file.ctime_nsec() == 0 {
        COARSE_TICK_SECONDS
    } else {
        0
    };
    (file.ctime() + tick, file.ctime_nsec()) < (now.ctime(), now.ctime_nsec())
}

/// Fills an empty map, and removes the file. `None` if there is none. After an error, the map is empty.
pub fn load(directory: &DataDirectory, map: PageMap<'_>) -> Result<Option<Summary>, Error> {
    let opened = File::open(directory.path.join(FILE_NAME));
    discard(directory)?;
    let file = match opened {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    if directory.path.join("backup_label").try_exists()? {
        return Err(Error::Backup);
    }
    let loaded = read(BufReader::new(file), &directory.path, map);
    loaded.map(Some).inspect_err(|_| map.forget_all())
}

fn read(input: impl Read, root: &Path, map: PageMap<'_>) -> Result<Summary, Error> {
    let (mut reader, control) = Reader::new(input)?;
    if control != control_hash(root)? {
        return Err(Error::Outdated);
    }
    let (mut summary, mut files) = (Summary::default(), Vec::new());
    while let Some((path, stamp)) = reader.file()? {
        let name = RelationFile::parse(&path).ok_or(Error::Damaged)?;
        let status = root
            .join(std::ffi::OsStr::from_bytes(&path))
            .metadata()
            .ok();
        let unchanged = status.filter(|status| Stamp::of(status) == stamp);
        summary.left_out += u64::from(unchanged.is_none());
        files.push(unchanged.map(|status| FileKey {
            inode: Inode::of(&status),
            name,
        }));
    }
    while let Some((place, block, entry)) = reader.entry()? {
        let file = files.get(place as usize).ok_or(Error::Damaged)?;
        if let Some(ticket) = file.and_then(|file| map.ticket(&file, block)) {
            summary.pages += u64::from(map.record(ticket, entry));
        }
    }
    reader.finish()?;
    Ok(summary)
}

/// Removes the saved map for good, if there is one.
pub fn discard(directory: &DataDirectory) -> io::Result<()> {
    for name in [PARTIAL_NAME, FILE_NAME] {
        match fs::remove_file(directory.path.join(name)) {
            Ok(()) => File::open(&directory.path)?.sync_all()?,
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

/// An exit status of 0 proves nothing: an immediate shutdown has it too.
fn control_hash(root: &Path) -> Result<blake3::Hash, Error> {
    const STATE: std::ops::Range<usize> = 16..20;
    /// As a primary, and in recovery.
    const SHUT_DOWN: [u32; 2] = [1, 2];
    let control = fs::read(root.join("global/pg_control"))?;
    match SHUT_DOWN
        .iter()
        .any(|state| control.get(STATE) == Some(&state.to_ne_bytes()))
    {
        true => Ok(blake3::hash(&control)),
        false => Err(Error::NotShutDown),
    }
}
