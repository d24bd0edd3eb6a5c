//! The instance's circuit breaker, and the way to wake its worker.

use std::num::NonZeroU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use pgrx::pg_sys;
use zerocopy::FromZeros;

unsafe extern "C" {
    fn WakeupRecovery();
}

/// Only the worker takes the link down and brings it up, so a dead tier costs a backend nothing.
#[derive(FromZeros)]
pub struct Link {
    /// Between down and up, so they are odd while the tier is up.
    changes: AtomicU64,
    pool: AtomicU64,
    /// No other level can have a page that the pool lacks.
    pub pool_has_all: AtomicBool,
}

/// One span of being up. A connection from another one is not worth trying.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Epoch(u64);

impl Link {
    pub fn epoch(&self) -> Option<Epoch> {
        let count = self.changes.load(Relaxed);
        (count % 2 == 1).then_some(Epoch(count))
    }

    pub fn is_up(&self) -> bool {
        self.epoch().is_some()
    }

    pub fn bring_up(&self) -> Epoch {
        Epoch(self.changes.fetch_or(1, Relaxed) | 1)
    }

    /// Does nothing if the failure belongs to an epoch that is over.
    pub fn take_down(&self, Epoch(count): Epoch) {
        let _over = self
            .changes
            .compare_exchange(count, count + 1, Relaxed, Relaxed);
    }

    /// The id of the nearest level's memory, if backends may read that.
    pub fn pool(&self) -> Option<NonZeroU64> {
        NonZeroU64::new(self.pool.load(Relaxed))
    }

    /// Has every process let go of the last one, which it does as it closes its relation files.
    pub fn set_pool(&self, pool: Option<NonZeroU64>) {
        let new = pool.map_or(0, NonZeroU64::get);
        if ![0, new].contains(&self.pool.swap(new, Relaxed)) {
            // SAFETY: it only sets flags and sends signals. Nobody waits for the barrier.
            unsafe {
                pg_sys::EmitProcSignalBarrier(
                    pg_sys::ProcSignalBarrierType::PROCSIGNAL_BARRIER_SMGRRELEASE,
                );
                // A standby's replay sleeps on a latch of its own.
                WakeupRecovery();
            }
        }
    }
}

#[derive(FromZeros)]
pub struct Alarm {
    /// The worker's. It stays valid memory, and harmless to set, after the worker has gone.
    latch: AtomicPtr<pg_sys::Latch>,
    /// The length of a queue at which the worker wants waking. 0 while it is awake.
    wake_at: AtomicUsize,
    news: AtomicBool,
}

impl Alarm {
    /// The worker is about to sleep on its latch.
    pub fn set(&self, wake_at: usize) {
        // SAFETY: a plain read of a global, in the only thread.
        self.latch.store(unsafe { pg_sys::MyLatch }, SeqCst);
        self.wake_at.store(wake_at, SeqCst);
    }

    pub fn unset(&self) {
        self.wake_at.store(0, Relaxed);
    }

    /// A queue has grown to this length.
    pub fn queued(&self, waiting: usize) {
        let due = (1..=waiting).contains(&self.wake_at.load(Relaxed));
        if due && self.wake_at.swap(0, Relaxed) != 0 {
            self.wake();
        }
    }

    /// Asks for a report soon.
    pub fn announce(&self) {
        if !self.news.swap(true, SeqCst) {
            self.wake();
        }
    }

    pub fn has_news(&self) -> bool {
        self.news.load(SeqCst)
    }

    pub fn clear_news(&self) {
        self.news.store(false, SeqCst);
    }

    pub fn wake(&self) {
        let latch = self.latch.load(SeqCst);
        if !latch.is_null() {
            // SAFETY: the latch is in shared memory. Setting one raises no error, even in a
            // critical section.
            unsafe { pg_sys::SetLatch(latch) };
        }
    }
}
