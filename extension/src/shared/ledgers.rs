//! The tier's hits for each query that is being explained, which its parallel workers add to.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};

use pgrx::pg_sys;
use zerocopy::FromZeros;

/// Further queries that are explained at the same time show no hits.
const LEDGERS: usize = 16;
/// Further relations count only in the total.
const LINES: usize = 64;
const FREE: i32 = 0;

#[derive(FromZeros)]
pub struct Ledger {
    /// A relfilenode, or 0, and its hits.
    lines: [(AtomicU32, AtomicU64); LINES],
    total: AtomicU64,
}

impl Ledger {
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub fn hits(&self, relfilenode: u32) -> u64 {
        let line = self
            .lines
            .iter()
            .find(|line| line.0.load(Relaxed) == relfilenode);
        line.map_or(0, |line| line.1.load(Relaxed))
    }
}

#[derive(FromZeros)]
pub struct Ledgers {
    /// The process id of each one's leader. They share one cache line.
    owners: [AtomicI32; LEDGERS],
    ledgers: [Ledger; LEDGERS],
}

fn own_id() -> i32 {
    // SAFETY: a plain read of a global, in the only thread.
    unsafe { pg_sys::MyProcPid }
}

impl Ledgers {
    /// An empty one, which is this backend's until it calls [`Self::close`].
    pub fn open(&self) -> Option<&Ledger> {
        self.close();
        let claim = |owner: &AtomicI32| {
            owner
                .compare_exchange(FREE, own_id(), Relaxed, Relaxed)
                .is_ok()
        };
        let ledger = &self.ledgers[self.owners.iter().position(claim)?];
        for (relfilenode, hits) in &ledger.lines {
            relfilenode.store(0, Relaxed);
            hits.store(0, Relaxed);
        }
        ledger.total.store(0, Relaxed);
        Some(ledger)
    }

    pub fn close(&self) {
        if let Some(own) = self.place(own_id()) {
            self.owners[own].store(FREE, Relaxed);
        }
    }

    /// A file hook may call this.
    pub fn note_hit(&self, leader: i32, relfilenode: u32) {
        let Some(ledger) = self.place(leader).map(|place| &self.ledgers[place]) else {
            return;
        };
        ledger.total.fetch_add(1, Relaxed);
        let is_its = |line: &&(AtomicU32, AtomicU64)| {
            let before = line.0.compare_exchange(0, relfilenode, Relaxed, Relaxed);
            before.is_ok() || before == Err(relfilenode)
        };
        if let Some((_, hits)) = ledger.lines.iter().find(is_its) {
            hits.fetch_add(1, Relaxed);
        }
    }

    fn place(&self, leader: i32) -> Option<usize> {
        self.owners
            .iter()
            .position(|owner| owner.load(Relaxed) == leader)
    }
}
