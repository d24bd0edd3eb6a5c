//! The life of a background worker: its signals and its sleep.

use std::ffi::c_int;
use std::time::Duration;

use pgrx::prelude::*;

use crate::version;

unsafe extern "C-unwind" {
    fn SignalHandlerForConfigReload(signal: c_int);
    fn SignalHandlerForShutdownRequest(signal: c_int);
}

unsafe extern "C" {
    static mut ConfigReloadPending: c_int;
    static mut ShutdownRequestPending: c_int;
}

pub fn begin() {
    // SAFETY: these are PostgreSQL's own handlers, set as its own workers set them.
    unsafe {
        version::on_signal(libc::SIGHUP, SignalHandlerForConfigReload);
        version::on_signal(libc::SIGTERM, SignalHandlerForShutdownRequest);
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

pub fn is_stopping() -> bool {
    // SAFETY: the flag is written only by a signal handler on this thread.
    unsafe { (&raw const ShutdownRequestPending).read_volatile() != 0 }
}

/// Returns whether to go on.
pub fn handle_signals() -> bool {
    // SAFETY: the flag is written only by a signal handler on this thread.
    unsafe {
        if (&raw const ConfigReloadPending).read_volatile() != 0 {
            (&raw mut ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
    !is_stopping()
}

/// Ends early if the latch is set, and ends the process if the postmaster has died.
pub fn sleep(pause: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let millis = pause.as_micros().div_ceil(1000) as libc::c_long;
    // SAFETY: the latch is this process's own.
    unsafe {
        let latch = pg_sys::MyLatch;
        pg_sys::WaitLatch(latch, events as c_int, millis, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(latch);
    }
}
