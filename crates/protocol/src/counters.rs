//! Where an instance's reads were served.

use serde::{Deserialize, Serialize};
use zerocopy::FromZeros;

/// Plain numbers by default; an instance keeps them as atomics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, FromZeros)]
#[serde(default)]
pub struct Counters<T: Default = u64> {
    pub buffer_hits: T,
    pub os_cache_hits: T,
    pub proxy_hits: T,
    pub server_hits: T,
    pub disk_reads: T,
    pub demotes: T,
    pub fills: T,
    /// Demotions, fills and write notices that found their queue full.
    pub dropped: T,
    pub errors: T,
    pub mismatches: T,
    /// Waiting for the tier, whether it hit or missed.
    pub tier_nanos: T,
    /// Reading files after a miss.
    pub disk_nanos: T,
    /// Queueing evicted pages.
    pub demote_nanos: T,
}

impl<T: Default> Counters<T> {
    pub fn map<U: Default>(&self, each: impl Fn(&T) -> U) -> Counters<U> {
        Counters {
            buffer_hits: each(&self.buffer_hits),
            os_cache_hits: each(&self.os_cache_hits),
            proxy_hits: each(&self.proxy_hits),
            server_hits: each(&self.server_hits),
            disk_reads: each(&self.disk_reads),
            demotes: each(&self.demotes),
            fills: each(&self.fills),
            dropped: each(&self.dropped),
            errors: each(&self.errors),
            mismatches: each(&self.mismatches),
            tier_nanos: each(&self.tier_nanos),
            disk_nanos: each(&self.disk_nanos),
            demote_nanos: each(&self.demote_nanos),
        }
    }
}

impl Counters {
    pub fn tier_hits(&self) -> u64 {
        self.proxy_hits.saturating_add(self.server_hits)
    }

    /// Reads into `shared_buffers`.
    pub fn reads(&self) -> u64 {
        let from_files = self.os_cache_hits.saturating_add(self.disk_reads);
        from_files.saturating_add(self.tier_hits())
    }

    /// Of the reads that the OS cache did not serve, the share that the tier did.
    pub fn tier_hit_ratio(&self) -> Option<f64> {
        let asked = self.tier_hits().saturating_add(self.disk_reads);
        (asked > 0).then(|| self.tier_hits() as f64 / asked as f64)
    }
}
