//! Shows a wait for the tier in `pg_stat_activity`, where it would otherwise count as a read of the file.

use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys;

use crate::shared::Shared;

/// Puts PostgreSQL's own event back when it is dropped.
pub struct Waiting(u32);

/// As `pgstat_report_wait_start` does it. Returns the event that was there.
fn report(event: u32) -> u32 {
    // SAFETY: it always points to this process's own word, which others only read.
    unsafe {
        let before = pg_sys::my_wait_event_info.read_volatile();
        pg_sys::my_wait_event_info.write_volatile(event);
        before
    }
}

impl Waiting {
    pub fn begin(shared: &Shared) -> Self {
        Self(report(shared.wait_event.load(Relaxed)))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        report(self.0);
    }
}
