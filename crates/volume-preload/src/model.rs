//! This process's relation files, and its view of the model.

use std::cell::RefCell;
use std::ffi::c_int;
use std::fs::File;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::LazyLock;
use std::time::Duration;

use libc::off_t;
use memmap2::MmapMut;
use mlcache_page_map::RelationFile;
use mlcache_volume_model::{
    BLOCK_BYTES, HOST_VARIABLE, Host, Nanos, Reader, Set, Totals, VOLUME_VARIABLE, Volume,
};
use nix::sys::stat::{FileStat, fstat};
use nix::time::{ClockId, clock_gettime};
use zerocopy::FromBytes;

#[derive(Clone, Copy)]
struct Open {
    inode: u64,
    reader: Reader,
}

thread_local! {
    /// By descriptor. PostgreSQL has one thread.
    static OPEN: RefCell<Vec<Option<Open>>> = const { RefCell::new(Vec::new()) };
}

/// A benchmark that ran without the model would mislead, so a failure here ends the process.
static HOST: LazyLock<Host<'static>> = LazyLock::new(|| {
    let volume = Volume::mut_from_bytes(map(VOLUME_VARIABLE)).expect("a volume's file");
    let (totals, rest) = Totals::mut_from_prefix(map(HOST_VARIABLE)).expect("a host's file");
    let cache = <[Set]>::mut_from_bytes(rest).expect("a host's file");
    Host {
        volume,
        totals,
        cache,
    }
});

fn map(variable: &str) -> &'static mut [u8] {
    let path = std::env::var_os(variable).unwrap_or_default();
    let file = File::options().read(true).write(true).open(&path);
    // SAFETY: every process uses the memory as atomics only, and the file keeps its size.
    let mapped = file.and_then(|file| unsafe { MmapMut::map_mut(&file) });
    let mapped = mapped.unwrap_or_else(|cause| panic!("{variable}={path:?}: {cause}"));
    &mut Box::leak(Box::new(mapped))[..]
}

fn now() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC);
    time.map_or(0, |time| Duration::from(time).as_nanos() as Nanos)
}

fn status(fd: c_int) -> Option<FileStat> {
    // SAFETY: the descriptor is open for as long as the call that names it runs.
    fstat(unsafe { BorrowedFd::borrow_raw(fd) }).ok()
}

fn length(fd: c_int) -> u32 {
    status(fd).map_or(0, |status| blocks(0, status.st_size).end)
}

fn blocks(offset: off_t, bytes: off_t) -> Range<u32> {
    let end = offset.saturating_add(bytes) as u64;
    (offset as u64 / BLOCK_BYTES) as u32..end.div_ceil(BLOCK_BYTES) as u32
}

/// Does nothing in a signal handler that has interrupted another call, or as the process exits.
fn with_table<T>(work: impl FnOnce(&mut Vec<Option<Open>>) -> Option<T>) -> Option<T> {
    OPEN.try_with(|table| work(&mut *table.try_borrow_mut().ok()?))
        .ok()?
}

fn with_file<T>(fd: c_int, work: impl FnOnce(&mut Open) -> T) -> Option<T> {
    with_table(|table| table.get_mut(fd as usize)?.as_mut().map(work))
}

pub fn opened(fd: c_int, path: &[u8]) {
    closed(fd);
    if let Some(status) = RelationFile::parse(path).and_then(|_| status(fd)) {
        let (inode, reader) = (status.st_ino, Reader::default());
        LazyLock::force(&HOST);
        with_table(|table| {
            table.resize(table.len().max(fd as usize + 1), None);
            table[fd as usize].replace(Open { inode, reader })
        });
    }
}

pub fn closed(fd: c_int) {
    with_table(|table| table.get_mut(fd as usize)?.take());
}

pub fn read(fd: c_int, offset: off_t, bytes: off_t) {
    let wait = with_file(fd, |Open { inode, reader }| {
        let now = now();
        let read = |block: u32| HOST.read(*inode, reader, block, || length(fd), now);
        blocks(offset, bytes).map(read).fold(now, Nanos::max) - now
    });
    if let Some(nanos @ 1..) = wait {
        std::thread::sleep(Duration::from_nanos(nanos));
    }
}

pub fn written(fd: c_int, offset: off_t, bytes: off_t) {
    with_file(fd, |open| {
        blocks(offset, bytes).for_each(|block| HOST.write(open.inode, block, now()));
    });
}

/// `None` if the file is no relation's.
pub fn advise(fd: c_int, offset: off_t, bytes: off_t, advice: c_int) -> Option<()> {
    with_file(fd, |open| {
        let mut blocks = blocks(offset, bytes);
        // Zero bytes mean the rest of the file.
        match blocks.len() {
            0 => blocks.end = length(fd),
            1 => {}
            _ => blocks.end = blocks.end.min(length(fd)),
        }
        match advice {
            libc::POSIX_FADV_WILLNEED => HOST.fetch(open.inode, blocks, now()),
            libc::POSIX_FADV_DONTNEED => HOST.forget(open.inode, blocks),
            libc::POSIX_FADV_RANDOM => open.reader = Reader::random(),
            libc::POSIX_FADV_NORMAL => open.reader = Reader::default(),
            _ => {}
        }
    })
}

pub fn cached_bytes(fd: c_int, offset: off_t, bytes: off_t) -> Option<u64> {
    with_file(fd, |open| {
        let held = blocks(offset, bytes).filter(|&block| HOST.holds(open.inode, block));
        held.count() as u64 * BLOCK_BYTES
    })
}
