//! When and why the link last changed, for `mlcache.link`. Only the sender writes here.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64};

use pgrx::pg_sys::{self, TimestampTz};
use zerocopy::FromZeros;

const REASON_BYTES: usize = 256;

#[derive(FromZeros)]
pub struct Outages {
    /// 0 before the sender's first attempt.
    changed_at: AtomicI64,
    /// The link has been up, and is down now.
    is_in_outage: AtomicBool,
    count: AtomicU64,
    /// The length of the outages that are over.
    past_micros: AtomicI64,
    /// UTF-8, up to a zero. A reader may see parts of two reasons.
    reason: [AtomicU8; REASON_BYTES],
}

fn now() -> TimestampTz {
    // SAFETY: it only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

impl Outages {
    pub fn note_up(&self) {
        self.past_micros.store(self.down_micros(), Relaxed);
        self.is_in_outage.store(false, Relaxed);
        self.changed_at.store(now(), Relaxed);
    }

    pub fn note_down(&self) {
        self.changed_at.store(now(), Relaxed);
        self.is_in_outage.store(true, Relaxed);
        self.count.fetch_add(1, Relaxed);
    }

    pub fn set_reason(&self, reason: &str) {
        let _later = self.changed_at.compare_exchange(0, now(), Relaxed, Relaxed);
        let text = reason
            .bytes()
            .take(reason.floor_char_boundary(REASON_BYTES));
        for (place, byte) in self.reason.iter().zip(text.chain(std::iter::repeat(0))) {
            place.store(byte, Relaxed);
        }
    }

    pub fn reason(&self) -> Option<String> {
        let bytes = self.reason.iter().map(|byte| byte.load(Relaxed));
        let bytes = Vec::from_iter(bytes.take_while(|&byte| byte != 0));
        (!bytes.is_empty()).then(|| String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn changed_at(&self) -> Option<TimestampTz> {
        Some(self.changed_at.load(Relaxed)).filter(|&time| time != 0)
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// This includes an outage that is going on.
    pub fn down_micros(&self) -> i64 {
        let since = self
            .changed_at()
            .filter(|_| self.is_in_outage.load(Relaxed));
        self.past_micros.load(Relaxed) + since.map_or(0, |since| (now() - since).max(0))
    }
}
