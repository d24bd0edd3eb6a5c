//! The background worker that sends all that no backend should wait for: [`queues`] of pages and
//! write notices, and [`reports`]. Its [`uplink`] alone decides that the tier is up.
//!
//! It connects to no database, so that it holds up neither DROP DATABASE nor recovery.

mod queues;
mod reports;
mod uplink;

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pgrx::bgworkers::BackgroundWorkerBuilder;
use pgrx::prelude::*;

use self::queues::Queues;
use self::reports::Reports;
use self::uplink::Uplink;
use crate::shared::{self, Shared};

/// How long the proxy may take over anything but a read. It gives the server a second.
pub const CONTROL_TIMEOUT: Duration = Duration::from_secs(2);
/// While pages keep coming, the worker waits this long for a batch of this many.
const BATCH_WAIT: Duration = Duration::from_millis(5);
const BATCH_PAGES: usize = 32;

unsafe extern "C-unwind" {
    fn SignalHandlerForConfigReload(signal: c_int);
    fn SignalHandlerForShutdownRequest(signal: c_int);
}

unsafe extern "C" {
    static mut ConfigReloadPending: c_int;
    static mut ShutdownRequestPending: c_int;
}

pub fn register() {
    BackgroundWorkerBuilder::new("mlcache sender")
        .set_library("mlcache_hints")
        .set_function("mlcache_worker")
        .set_restart_time(Some(Duration::from_secs(1)))
        .load();
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn mlcache_worker(_argument: pg_sys::Datum) {
    // SAFETY: these are PostgreSQL's own handlers, set as its own workers set them.
    unsafe {
        pg_sys::pqsignal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
        pg_sys::pqsignal(libc::SIGTERM, Some(SignalHandlerForShutdownRequest));
        pg_sys::BackgroundWorkerUnblockSignals();
    }
    if let Some(shared) = shared::get() {
        run(shared);
    }
    // SAFETY: nothing of ours is left to drop. After status 0 the worker would never restart.
    unsafe { pg_sys::proc_exit(1) };
}

fn run(shared: &'static Shared) {
    let mut uplink = Uplink::new(shared);
    let mut queues = Queues::new(shared);
    let mut reports = Reports::new(shared);
    let mut mismatches = shared.counters.mismatches.load(Relaxed);
    while handle_signals() {
        shared.alarm.unset();
        log_mismatches(shared, &mut mismatches);
        reports.age_profiles();
        uplink.maintain(|connection| reports.send(connection));
        if reports.due() <= Instant::now() {
            uplink.with(|connection| reports.send(connection));
        }
        let was_busy = queues.send(&mut uplink);

        let wake_at = if was_busy { BATCH_PAGES } else { 1 };
        shared.alarm.set(wake_at);
        let next = uplink.next_attempt().unwrap_or_else(|| reports.due());
        let pause = next.saturating_duration_since(Instant::now());
        match queues.waiting() {
            0 if !was_busy => sleep(pause),
            waiting if waiting < BATCH_PAGES || !was_busy => sleep(pause.min(BATCH_WAIT)),
            _ => sleep(Duration::ZERO),
        }
    }
}

/// Returns whether to go on.
fn handle_signals() -> bool {
    // SAFETY: the flags are written only by signal handlers on this thread.
    unsafe {
        if (&raw const ConfigReloadPending).read_volatile() != 0 {
            (&raw mut ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        (&raw const ShutdownRequestPending).read_volatile() == 0
    }
}

/// Ends early if the latch is set, and ends the process if the postmaster has died.
fn sleep(pause: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let millis = pause.as_micros().div_ceil(1000) as libc::c_long;
    // SAFETY: the latch is this process's own.
    unsafe {
        let latch = pg_sys::MyLatch;
        pg_sys::WaitLatch(latch, events as c_int, millis, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(latch);
    }
}

/// A file hook cannot log.
fn log_mismatches(shared: &Shared, logged: &mut u64) {
    let total = shared.counters.mismatches.load(Relaxed);
    if total > std::mem::replace(logged, total) {
        let last = shared.last_mismatch.each_ref();
        let [database, relfilenode, fork, block] = last.map(|field| field.load(Relaxed));
        warning!(
            "mlcache: a file differed from the page map, and the file was used: block {block} \
             of fork {fork} of relfilenode {relfilenode} in database {database} ({total} so far)"
        );
    }
}
