//! Notices when the tier is no help: it answers later than the disk would, or the OS cache has everything.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use mlcache_hinting::Shedding;
use mlcache_protocol::Counters;
use zerocopy::FromZeros;

use crate::settings;

/// An answer within this part of `mlcache.timeout` is never slow. A volume that is quick while it is
/// idle would not be once it had all the reads.
const ALWAYS_QUICK: u32 = 50;
/// Each read that moves to a rationed volume also delays the others there, so it costs more than the average.
const DISK_MARGIN: u32 = 2;
/// A volume that rations requests serves hundreds at once and then stalls, so the average must span that.
const DISK_READS_AVERAGED: u64 = 1024;
/// The OS cache suffices while it serves this many reads for each that it lacks.
const HITS_PER_MISS: u64 = 100;

#[derive(FromZeros)]
pub struct Pace {
    /// A moving average for one block. 0 before the first read.
    disk_nanos: AtomicU64,
    disk_reads: AtomicU64,
    pub shedding: Shedding,
    /// The reads that went to their files because the tier was busy.
    pub shed_reads: AtomicU64,
    /// The OS cache has served all but a few of the recent reads.
    os_cache_suffices: AtomicBool,
}

impl Pace {
    pub fn note_disk_read(&self, nanos: u64) {
        let reads = DISK_READS_AVERAGED.min(self.disk_reads.fetch_add(1, Relaxed) + 1);
        let old = self.disk_nanos.load(Relaxed);
        self.disk_nanos
            .store(old - old / reads + nanos / reads, Relaxed);
    }

    /// The longest that an answer about this many pages takes without being slow.
    pub fn limit(&self, pages: usize) -> Duration {
        let disk = Duration::from_nanos(self.disk_nanos.load(Relaxed));
        (DISK_MARGIN * disk).max(settings::timeout() / ALWAYS_QUICK) * pages as u32
    }

    /// Whether a read should ask the tier now. If not, it is counted.
    pub fn admits(&self) -> bool {
        let is_admitted = self.shedding.admits();
        if !is_admitted {
            self.shed_reads.fetch_add(1, Relaxed);
        }
        is_admitted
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
}
