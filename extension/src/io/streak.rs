//! Spares the question to the kernel before each read, while the OS cache has had every page for a while
//! and the tier has none of the range. The answer would then only decide which counter goes up.

use std::cell::Cell;

use nix::sys::resource::{UsageWho, getrusage};

use crate::postgres::ProcessLocal;

const LONG_ENOUGH: u32 = 256;
/// No disk answers within this, and the OS cache always does unless the process is descheduled.
pub const QUICK_NANOS: u64 = 20_000;

const CALLS_PER_CHECK: u32 = 64;

static CALLS: ProcessLocal<Cell<u32>> = ProcessLocal::new(Cell::new(0));
static HITS_IN_A_ROW: ProcessLocal<Cell<u32>> = ProcessLocal::new(Cell::new(0));
static DISK_INPUT: ProcessLocal<Cell<i64>> = ProcessLocal::new(Cell::new(0));

fn disk_input() -> i64 {
    getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.block_reads())
}

/// Now and then it checks that the process has read no disk, since the kernel's read-ahead makes a cold scan's reads quick too.
pub fn may_presume() -> bool {
    let is_check = CALLS
        .replace(CALLS.get().wrapping_add(1))
        .is_multiple_of(CALLS_PER_CHECK);
    if is_check && is_on() && disk_input() != DISK_INPUT.get() {
        HITS_IN_A_ROW.set(0);
    }
    is_on()
}

fn is_on() -> bool {
    HITS_IN_A_ROW.get() >= LONG_ENOUGH
}

/// Passes on what the kernel has said.
pub fn note(is_hit: bool) -> bool {
    let hits = if is_hit {
        HITS_IN_A_ROW.get().saturating_add(1)
    } else {
        0
    };
    if HITS_IN_A_ROW.replace(hits) < LONG_ENOUGH && is_on() {
        DISK_INPUT.set(disk_input());
    }
    is_hit
}

/// Whether a read that took this long, without the question, came from the OS cache.
pub fn confirm(nanos: u64) -> bool {
    nanos < QUICK_NANOS || {
        HITS_IN_A_ROW.set(0);
        disk_input() == DISK_INPUT.get()
    }
}
