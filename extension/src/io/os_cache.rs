//! Asks what the OS cache holds, and takes pages out of it.

use std::cell::Cell;
use std::ffi::c_int;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use libc::off_t;
use mlcache_protocol::PAGE_BYTES;
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};

use super::Location;
use super::call::MAX_BLOCKS;
use crate::postgres::ProcessLocal;
use crate::settings::{self, OsCache};
use crate::shared::{self, OsCacheRole};

/// The same on every architecture. Linux has it from 6.5.
const SYS_CACHESTAT: libc::c_long = 451;
/// The kernel caches a file in folios of up to this size, and drops only whole ones.
const LARGEST_FOLIO_BYTES: off_t = 2 << 20;
const PAGE: off_t = PAGE_BYTES as off_t;

/// The last device that was asked about, and whether `cachestat` works there.
static LAST_DEVICE: ProcessLocal<Cell<Option<(u64, bool)>>> = ProcessLocal::new(Cell::new(None));

/// PostgreSQL opens relations with `O_DIRECT`.
static IS_DIRECT: ProcessLocal<Cell<bool>> = ProcessLocal::new(Cell::new(false));

pub fn set_direct(is_direct: bool) {
    IS_DIRECT.set(is_direct);
}

pub fn is_direct() -> bool {
    IS_DIRECT.get()
}

/// Whether the tier is asked before the OS cache, and the pages that it takes are dropped from there.
/// The answer may change at any time, so nothing but speed may depend on it.
pub fn is_bypassed() -> bool {
    settings::os_cache() == OsCache::Bypass || is_direct() || is_replaced()
}

/// Whether that is the choice of `auto`. The OS cache then still keeps what the tier does not want.
pub fn is_replaced() -> bool {
    settings::os_cache() == OsCache::Auto
        && settings::is_enabled()
        && shared::get().is_some_and(|shared| {
            shared.modes.role() == OsCacheRole::Replaced && shared.link.is_up()
        })
}

/// Whether it has all of this many blocks. Starts no read, as `RWF_NOWAIT` would.
pub(super) fn holds(fd: c_int, location: &Location, blocks: u32) -> bool {
    let bytes = blocks.min(MAX_BLOCKS) as usize * PAGE_BYTES;
    let device = location.file.inode.device;
    let has_cachestat = match LAST_DEVICE.get() {
        Some((last, works)) if last == device => works,
        // On an overlay, `cachestat` describes an empty stand-in for the real file.
        _ => !is_on_overlay(fd),
    };
    let answer = has_cachestat.then(|| cachestat(fd, location.offset(), bytes));
    let answer = answer.flatten();
    LAST_DEVICE.set(Some((device, answer.is_some())));
    answer.unwrap_or_else(|| mincore(fd, location.offset(), bytes))
}

fn is_on_overlay(fd: c_int) -> bool {
    // SAFETY: the descriptor is open for as long as its hook runs.
    let status = fstatfs(unsafe { BorrowedFd::borrow_raw(fd) });
    status.is_ok_and(|status| status.filesystem_type() == OVERLAYFS_SUPER_MAGIC)
}

fn os_page_bytes() -> usize {
    // SAFETY: no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn cachestat(fd: c_int, offset: off_t, bytes: usize) -> Option<bool> {
    let range = [offset as u64, bytes as u64];
    // Cached, dirty, in writeback, evicted and recently evicted.
    let mut pages = [0_u64; 5];
    // SAFETY: both arrays have the layout of the kernel's structs.
    let failed = unsafe { libc::syscall(SYS_CACHESTAT, fd, &range, &mut pages, 0) } != 0;
    (!failed).then(|| pages[0] as usize * os_page_bytes() >= bytes)
}

fn mincore(fd: c_int, offset: off_t, bytes: usize) -> bool {
    use libc::{MAP_FAILED, MAP_SHARED, PROT_NONE};
    let start = offset - offset % os_page_bytes() as off_t;
    let mut resident = [1_u8; MAX_BLOCKS as usize * PAGE_BYTES / 4096];
    // SAFETY: the mapping is never touched, and `resident` has a byte for each of its OS pages.
    unsafe {
        let anywhere = std::ptr::null_mut();
        let mapped = libc::mmap(anywhere, bytes, PROT_NONE, MAP_SHARED, fd, start);
        if mapped == MAP_FAILED {
            return false;
        }
        let answered = libc::mincore(mapped, bytes, resident.as_mut_ptr()) == 0;
        libc::munmap(mapped, bytes);
        answered && resident.iter().all(|byte| byte & 1 == 1)
    }
}

/// Drops a page that has been read. At the end of a stretch, also drops what read-ahead brought.
pub(super) fn drop_behind(fd: c_int, location: &Location, was_read_from_file: bool) {
    let end = location.offset() + PAGE;
    if end % LARGEST_FOLIO_BYTES == 0 {
        drop_bytes(fd, end - LARGEST_FOLIO_BYTES, LARGEST_FOLIO_BYTES);
    } else if was_read_from_file {
        drop_bytes(fd, location.offset(), PAGE);
    }
}

/// Starts to read these blocks of a file.
pub(super) fn prefetch(fd: c_int, blocks: Range<u32>) {
    if is_direct() {
        return;
    }
    let (offset, bytes) = (
        off_t::from(blocks.start) * PAGE,
        blocks.len() as off_t * PAGE,
    );
    // SAFETY: no preconditions. It is only advice, so a failure changes nothing.
    unsafe { libc::posix_fadvise(fd, offset, bytes, libc::POSIX_FADV_WILLNEED) };
}

/// Turns the kernel's own read-ahead of an open file off, or on again.
pub(super) fn set_random(fd: c_int, is_random: bool) {
    let advice = if is_random {
        libc::POSIX_FADV_RANDOM
    } else {
        libc::POSIX_FADV_NORMAL
    };
    // SAFETY: no preconditions. It is only advice, so a failure changes nothing.
    unsafe { libc::posix_fadvise(fd, 0, 0, advice) };
}

pub(super) fn drop_blocks(fd: c_int, blocks: Range<u32>) {
    drop_bytes(
        fd,
        off_t::from(blocks.start) * PAGE,
        blocks.len() as off_t * PAGE,
    );
}

pub fn drop_file(fd: c_int) {
    drop_bytes(fd, 0, 0);
}

fn drop_bytes(fd: c_int, offset: off_t, bytes: off_t) {
    // SAFETY: no preconditions. It is only advice, so a failure changes nothing.
    unsafe { libc::posix_fadvise(fd, offset, bytes, libc::POSIX_FADV_DONTNEED) };
}
