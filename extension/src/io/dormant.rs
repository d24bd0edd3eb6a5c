//! The hooks' short way, for while the tier has nothing to give: it is off or down, or all the data is in RAM.
//!
//! A dormant instance hashes nothing, and adds nothing to the page map. Its writes still clear their entries
//! (rule 9). A read is only timed and counted, which keeps the views right and shows when the volume is read again.

use std::cell::Cell;
use std::ffi::c_int;

use mlcache_protocol::PAGE_BYTES;
use nix::sys::resource::{UsageWho, getrusage};
use pgrx::pg_sys;

use super::streak::QUICK_NANOS;
use super::{Outcome, ahead, descriptors, os_cache};
use crate::postgres::{ProcessLocal, shared_buffers};
use crate::settings::{self, OsCache};
use crate::shared::Shared;

/// `getrusage` counts in these.
const SECTOR_BYTES: u64 = 512;
/// More than this since the last look was not read for the present call: it is the largest read-ahead.
const MOST_BLOCKS_AT_ONCE: u64 = 1024;

static SECTORS_READ: ProcessLocal<Cell<u64>> = ProcessLocal::new(Cell::new(0));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dormancy {
    /// The tier is off or down.
    Unused,
    /// The tier is there, and the instance wakes as soon as it reads its volume.
    AllInRam,
}

/// `None` while the hooks do all their work. An instance that bypasses the OS cache has to go on dropping its pages.
#[inline]
pub fn dormancy(shared: &Shared) -> Option<Dormancy> {
    match settings::os_cache() {
        OsCache::Bypass => None,
        _ if os_cache::is_direct() => None,
        _ if !settings::is_enabled() || !shared.link.is_up() => Some(Dormancy::Unused),
        OsCache::Auto if shared.modes.is_all_in_ram() => Some(Dormancy::AllInRam),
        _ => None,
    }
}

/// Makes the real call, whose first byte goes to `target`.
#[inline]
pub fn read(shared: &Shared, fd: c_int, target: *const u8, real: &dyn Fn() -> Outcome) -> Outcome {
    // SAFETY: a plain read of a global that is fixed with shared memory.
    let offset = target
        .addr()
        .wrapping_sub(unsafe { pg_sys::BufferBlocks }.addr());
    let Some(file) = descriptors::relation(fd).filter(|_| offset < shared_buffers() * PAGE_BYTES)
    else {
        return real();
    };
    let started = clock_nanos();
    let outcome = real();
    let nanos = clock_nanos().wrapping_sub(started);
    let blocks = outcome.map_or(0, |bytes| bytes as u64 / PAGE_BYTES as u64);
    let relation = shared.relations.find_or_add(file.name.relation);
    if nanos > QUICK_NANOS * blocks && note_wait(shared) {
        shared.count(relation, |counters| &counters.disk_reads, blocks);
        shared.count(relation, |counters| &counters.disk_nanos, nanos);
        ahead::direct_kernel(fd, false);
    } else {
        shared.count(relation, |counters| &counters.os_cache_hits, blocks);
    }
    outcome
}

/// This takes a third of the instructions of [`std::time::Instant`], which checks every step.
fn clock_nanos() -> u64 {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: it only fills in the time, and cannot fail for this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// Call it after a read of a file that was slow. Returns whether the process has read the volume since the last call,
/// and was not merely kept from running.
pub fn note_wait(shared: &Shared) -> bool {
    let sectors = getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.block_reads() as u64);
    let new = sectors.saturating_sub(SECTORS_READ.replace(sectors));
    let blocks = (new * SECTOR_BYTES).div_ceil(PAGE_BYTES as u64);
    if blocks > 0 {
        shared
            .modes
            .note_volume_reads(blocks.min(MOST_BLOCKS_AT_ONCE));
    }
    blocks > 0
}
