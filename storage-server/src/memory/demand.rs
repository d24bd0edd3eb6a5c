//! Decides from the instances' reports whether the server's memory is needed, and whether it should take the place
//! of this host's OS cache.
//!
//! The OS cache is free and answers faster than the tier, so it is left alone until the host is short of memory:
//! the instances here keep missing it, and their data, with a copy for each, is larger than it can be.

use std::time::Duration;

use foldhash::HashMap;
use mlcache_protocol::{InstanceId, OsCacheUse, PAGE_BYTES, Report};

/// A running instance reports every second.
const GONE_AFTER: Duration = Duration::from_secs(15);
/// The data must fit for this long before the OS cache gets it back, since that means reading it again.
/// It outlasts a restart of PostgreSQL, after which the hints are empty at first.
const FITS_FOR: Duration = Duration::from_secs(60);
/// Data counts as fitting up to this part of the room. The rest is for WAL, temporary files and programs.
const FITS_UP_TO: f64 = 0.9;
/// Once the host is short, the data must fall to this part, so that the verdict does not swing.
const FITS_AGAIN_AT: f64 = 0.75;

struct Instance {
    /// `None` for one that has no other cache: it is on another host, or it bypasses the OS cache.
    os_cache: Option<OsCacheUse>,
    /// Its count of the blocks that it has read from its volume, if it is on this host.
    volume_reads: u64,
    silence: Duration,
}

#[derive(Default)]
pub struct Demand {
    instances: HashMap<InstanceId, Instance>,
    /// The blocks that this host's instances have read from their volumes since [`Self::take_volume_reads`].
    volume_reads: u64,
    /// While the host is short of memory, this is how long the data has fitted again.
    shortage: Option<Duration>,
    replaces_os_cache: bool,
}

/// The server's own memory, in bytes.
#[derive(Clone, Copy)]
pub struct Holdings {
    /// It would give this much back to the OS cache.
    pub elastic: u64,
    /// It has this much, or could grow to it.
    pub possible: u64,
}

impl Demand {
    /// Returns whether the instance should keep the tier's pages out of its OS cache.
    pub fn hear(&mut self, id: InstanceId, report: &Report, is_local: bool) -> bool {
        let from_volume =
            (report.os_cache).map_or(report.counters.disk_reads, |own| own.volume_blocks);
        let new = Instance {
            os_cache: report.os_cache.filter(|_| is_local),
            volume_reads: if is_local { from_volume } else { 0 },
            silence: Duration::ZERO,
        };
        let now = new.volume_reads;
        if let Some(old) = self.instances.insert(id, new) {
            self.volume_reads = self
                .volume_reads
                .saturating_add(now.saturating_sub(old.volume_reads));
        }
        is_local && self.replaces_os_cache
    }

    pub fn take_volume_reads(&mut self) -> u64 {
        std::mem::take(&mut self.volume_reads)
    }

    /// Returns whether any instance has a use for more memory.
    pub fn review(&mut self, elapsed: Duration, own: Holdings) -> bool {
        self.instances.retain(|_, instance| {
            instance.silence += elapsed;
            instance.silence < GONE_AFTER
        });
        let local = || {
            self.instances
                .values()
                .filter_map(|instance| instance.os_cache)
        };
        let bytes = |blocks: u64| blocks as f64 * PAGE_BYTES as f64;
        let data: f64 = local().map(|own| bytes(own.data_blocks)).sum();
        let room = bytes(local().map(|own| own.room_blocks).max().unwrap_or(0));
        let fits = |part: f64| data <= part * (room + own.elastic as f64);
        let is_short = local().any(|own| own.is_missing && (own.is_rereading || !fits(FITS_UP_TO)));
        self.shortage = match self.shortage {
            _ if is_short => Some(Duration::ZERO),
            Some(_) if !fits(FITS_AGAIN_AT) => Some(Duration::ZERO),
            Some(fitted) => Some(fitted + elapsed).filter(|&fitted| fitted < FITS_FOR),
            None => None,
        };
        // A server that is small beside the OS cache stays a level under it.
        self.replaces_os_cache = self.shortage.is_some() && own.possible as f64 >= room / 2.0;
        self.shortage.is_some() || local().count() < self.instances.len().max(1)
    }

    pub fn replaces_os_cache(&self) -> bool {
        self.replaces_os_cache
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const BLOCK: u64 = PAGE_BYTES as u64;
    const LARGE: Holdings = Holdings {
        elastic: 0,
        possible: 900 * BLOCK,
    };

    /// Three instances on a host with room for 1,000 blocks. Returns whether memory is needed, and their answer.
    fn round(
        demand: &mut Demand,
        data_blocks: u64,
        is_missing: bool,
        is_local: bool,
        own: Holdings,
    ) -> (bool, bool) {
        let os_cache = Some(OsCacheUse {
            data_blocks,
            room_blocks: 1000,
            is_missing,
            ..OsCacheUse::default()
        });
        let report = Report {
            os_cache,
            ..Report::default()
        };
        (0..3).for_each(|id| _ = demand.hear(InstanceId(id), &report, is_local));
        (
            demand.review(SECOND, own),
            demand.hear(InstanceId(0), &report, is_local),
        )
    }

    #[test]
    fn the_os_cache_is_replaced_only_on_a_short_host_with_a_large_local_server() {
        let fresh = |data, is_missing, is_local, own| {
            round(&mut Demand::default(), data, is_missing, is_local, own)
        };
        assert_eq!(fresh(400, true, true, LARGE), (true, true));
        assert_eq!(fresh(250, true, true, LARGE), (false, false), "it fits");
        assert_eq!(
            fresh(400, false, true, LARGE),
            (false, false),
            "its hot part fits"
        );
        assert_eq!(
            fresh(400, true, false, LARGE),
            (true, false),
            "it is remote"
        );
        let small = Holdings {
            possible: 100 * BLOCK,
            ..LARGE
        };
        assert_eq!(fresh(400, true, true, small), (true, false));
    }

    #[test]
    fn the_os_cache_gets_the_data_back_once_that_has_fitted_for_a_minute() {
        let mut demand = Demand::default();
        round(&mut demand, 400, true, true, LARGE);
        assert!((0..100).all(|_| round(&mut demand, 280, false, true, LARGE).1));
        let seconds = (1..100).find(|_| !round(&mut demand, 200, false, true, LARGE).1);
        assert_eq!(seconds, Some(60));
    }
}
