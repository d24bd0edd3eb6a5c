//! Makes the choices behind `mlcache.os_cache = auto` and `mlcache.steer_buffers = auto`, twice a second.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mlcache_hinting::{OsCacheJudge, OsCacheSample, SteeringTrial};
use mlcache_host::Gauge;
use mlcache_protocol::{Counters, OsCacheUse, PAGE_BYTES};

use crate::io;
use crate::postgres::shared_buffers;
use crate::settings::{self, OsCache, Steering};
use crate::shared::{OsCacheRole, Shared};

pub struct Chooser {
    shared: &'static Shared,
    gauge: Gauge,
    judge: OsCacheJudge,
    trial: SteeringTrial,
    /// The blocks of the ranges that are read more than once, as of the last report.
    pub data_blocks: u64,
    is_replaced: bool,
    /// These two are the running totals at the last review.
    volume_reads: u64,
    refaulted: Option<u64>,
}

impl Chooser {
    pub fn new(shared: &'static Shared) -> Self {
        let gauge = Gauge::of_this_process();
        Self {
            shared,
            refaulted: gauge.read().ok().and_then(|memory| memory.refaulted),
            gauge,
            judge: OsCacheJudge::default(),
            trial: SteeringTrial::default(),
            data_blocks: 0,
            is_replaced: false,
            volume_reads: shared.modes.volume_reads(),
        }
    }

    pub fn review(&mut self, elapsed: Duration, before: &Counters, now: &Counters) {
        let (modes, memory) = (&self.shared.modes, self.gauge.read().unwrap_or_default());
        let new = |count: fn(&Counters) -> u64| count(now).saturating_sub(count(before));
        let refaulted = memory
            .refaulted
            .zip(std::mem::replace(&mut self.refaulted, memory.refaulted));
        let volume_reads = std::mem::replace(&mut self.volume_reads, modes.volume_reads());
        let sample = OsCacheSample {
            elapsed,
            buffer_hits: new(|counters| counters.buffer_hits),
            file_reads: new(|counters| counters.os_cache_hits + counters.disk_reads),
            volume_reads: self.volume_reads - volume_reads,
            tier_hits: new(Counters::tier_hits),
            refaults: refaulted.map(|(now, then)| now.saturating_sub(then) / PAGE_BYTES as u64),
            data: self.data_blocks,
            room: memory.available / PAGE_BYTES as u64,
        };
        self.judge.add(&sample);
        modes.set_all_in_ram(self.judge.is_all_in_ram() && !self.shared.is_tracing());
        modes.data_blocks.store(sample.data, Relaxed);
        modes.room_blocks.store(sample.room, Relaxed);
        if io::dormancy(self.shared).is_none() {
            self.trial.add(
                new(Counters::reads),
                new(|counters| counters.disk_reads),
                sample.buffer_hits,
                shared_buffers() as u64,
            );
        }
        self.set_replaced(self.is_replaced);
    }

    /// `None` if the instance does without the OS cache.
    pub fn os_cache_use(&self) -> Option<OsCacheUse> {
        let is_used = settings::os_cache() != OsCache::Bypass && !io::is_direct();
        let modes = &self.shared.modes;
        is_used.then(|| OsCacheUse {
            volume_blocks: modes.volume_reads() + modes.surveyed_blocks.load(Relaxed),
            ..self.judge.verdict()
        })
    }

    /// The server has said whether it takes the OS cache's place.
    pub fn set_replaced(&mut self, is_replaced: bool) {
        self.is_replaced = is_replaced;
        self.shared.modes.set_role(match is_replaced {
            true => OsCacheRole::Replaced,
            false if self.judge.suffices() => OsCacheRole::Sufficient,
            false => OsCacheRole::Preferred,
        });
    }

    pub fn steers(&self) -> bool {
        let steers = match settings::steering() {
            Steering::Auto => self.trial.is_on(),
            chosen => chosen == Steering::On,
        };
        self.shared.modes.is_steering.store(steers, Relaxed);
        steers
    }
}
