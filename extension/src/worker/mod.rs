//! The background worker that sends all that no backend should wait for: [`queues`] of pages and
//! write notices, and [`reports`]. Its [`uplink`] alone decides that the tier is up.
//!
//! It connects to no database, so that it holds up neither DROP DATABASE nor recovery.

mod modes;
mod process;
mod queues;
mod reports;
mod surveyor;
mod uplink;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pgrx::bgworkers::BackgroundWorkerBuilder;
use pgrx::prelude::*;

use self::process::{handle_signals, sleep};
use self::queues::Queues;
use self::reports::Reports;
use self::surveyor::Launcher;
use self::uplink::Uplink;
use crate::shared::{self, Shared};
use crate::version;

/// How long the proxy may take over anything but a read. It gives the server a second.
pub const CONTROL_TIMEOUT: Duration = Duration::from_secs(2);
/// While pages keep coming, the worker waits this long for a batch of this many.
const BATCH_WAIT: Duration = Duration::from_millis(5);
const BATCH_PAGES: usize = 32;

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
    process::begin();
    if let Some(shared) = shared::get() {
        run(shared);
    }
    // SAFETY: nothing of ours is left to drop. After status 0 the worker would never restart.
    unsafe { pg_sys::proc_exit(1) };
}

fn run(shared: &'static Shared) {
    shared.wait_event.store(version::tier_wait_event(), Relaxed);
    let mut uplink = Uplink::new(shared);
    let mut queues = Queues::new(shared);
    let mut reports = Reports::new(shared);
    let mut mismatches = shared.counters.mismatches.load(Relaxed);
    let mut launcher = Launcher::default();
    while handle_signals() {
        shared.alarm.unset();
        log_mismatches(shared, &mut mismatches);
        reports.age_profiles();
        uplink.maintain(|connection| reports.send(connection));
        if reports.due() <= Instant::now() {
            uplink.with(|connection| reports.send(connection));
        }
        launcher.review(shared);
        let was_busy = queues.send(&mut uplink);

        let wake_at = if was_busy { BATCH_PAGES } else { 1 };
        shared.alarm.set(wake_at);
        let due = shared.link.is_up().then(|| reports.due());
        let next = [due, uplink.next_attempt()]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or_else(Instant::now);
        let pause = next.saturating_duration_since(Instant::now());
        match queues.waiting() {
            0 if !was_busy => sleep(pause),
            waiting if waiting < BATCH_PAGES || !was_busy => sleep(pause.min(BATCH_WAIT)),
            _ => sleep(Duration::ZERO),
        }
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
