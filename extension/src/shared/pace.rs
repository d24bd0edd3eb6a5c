//! Notices when the tier is no help: it answers later than the disk would, or the OS cache has everything.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use mlcache_protocol::Counters;
use zerocopy::FromZeros;

use crate::settings;

/// Of the last 32 answers.
const MOST_SLOW: u32 = 24;
/// An answer within this part of `mlcache.timeout` is never slow. A volume that is quick while it is
/// idle would not be once it had all the reads.
const ALWAYS_QUICK: u32 = 50;
const DISK_READS_AVERAGED: u64 = 16;
/// The OS cache suffices while it serves this many reads for each that it lacks.
const HITS_PER_MISS: u64 = 100;

#[derive(FromZeros)]
pub struct Pace {
    /// A moving average for one block. 0 before the first read.
    disk_nanos: AtomicU64,
    /// A bit for each of the last answers, set if it was slow.
    recent: AtomicU32,
    /// The OS cache has served all but a few of the recent reads.
    os_cache_suffices: AtomicBool,
}

impl Pace {
    pub fn note_disk_read(&self, nanos: u64) {
        let average = match self.disk_nanos.load(Relaxed) {
            0 => nanos,
            old => old - old / DISK_READS_AVERAGED + nanos / DISK_READS_AVERAGED,
        };
        self.disk_nanos.store(average, Relaxed);
    }

    /// The longest that an answer about this many pages takes without being slow.
    pub fn limit(&self, pages: usize) -> Duration {
        let disk = Duration::from_nanos(self.disk_nanos.load(Relaxed));
        disk.max(settings::timeout() / ALWAYS_QUICK) * pages as u32
    }

    pub fn note_answer(&self, pages: usize, took: Duration) {
        let old = self.recent.load(Relaxed);
        let new = old << 1 | u32::from(took > self.limit(pages));
        // While all is well, nobody writes to the cache line.
        if new != old {
            self.recent.store(new, Relaxed);
        }
    }

    pub fn is_slow(&self) -> bool {
        self.recent.load(Relaxed).count_ones() >= MOST_SLOW
    }

    /// If so, nobody is likely to ask the tier for a page that is written now.
    pub fn os_cache_suffices(&self) -> bool {
        self.os_cache_suffices.load(Relaxed)
    }

    /// Judges the reads between two counts. Without enough of them, the verdict lapses.
    pub fn judge_os_cache(&self, before: &Counters, now: &Counters) {
        let hits = now.os_cache_hits.saturating_sub(before.os_cache_hits);
        let misses = now
            .reads()
            .saturating_sub(before.reads())
            .saturating_sub(hits);
        self.os_cache_suffices
            .store(hits >= misses.max(1).saturating_mul(HITS_PER_MISS), Relaxed);
    }

    pub fn forgive(&self) {
        self.recent.store(0, Relaxed);
    }
}
