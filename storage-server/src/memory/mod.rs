//! `--memory auto`: a thread that reads the host's memory many times a second, and resizes the elastic levels.
//!
//! [`demand`] says whether the instances need the memory, and [`budget`] how much the host can spare. The thread is
//! apart from those that serve, so that a busy server still gives memory back in time.

mod budget;
mod demand;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlcache_config::Size;
use mlcache_daemon::{Holder, LevelPlan};
use mlcache_host::{Gauge, Memory};
use mlcache_level::{Backing, Level, bytes_per_page};
use mlcache_protocol::PAGE_BYTES;
use tokio::sync::Notify;
use tracing::{debug, info};

use self::budget::Budget;
pub use self::demand::Demand;
use self::demand::Holdings;
use crate::cache::Cache;
use crate::tenancy::Tenancy;

/// A level grows by up to this many slots at a time, which is 16MB, once half as many are left unused.
const GROWTH_SLOTS: u32 = 2048;
/// A level shrinks by this many slots for each time that it is locked, which takes about a millisecond.
const SHRINK_SLOTS: u32 = 256;
const BETWEEN_WEIGHINGS: Duration = Duration::from_secs(1);
/// With no level that could shrink, only the instances' reports need a look.
const PAUSE_WHILE_FIXED: Duration = Duration::from_millis(250);

/// The instances' reads count this many times, so that an error in counting them is not taken for others' refaults.
const OWN_READS_MARGIN: f64 = 1.125;

struct Governor {
    tenancy: Arc<Tenancy>,
    gauge: Gauge,
    budget: Budget,
    limit_raised: Arc<Notify>,
    weighed_at: Instant,
    /// The running totals at that time, of bytes that were refaulted and of reads of the elastic levels.
    weighed: (Option<u64>, u64),
    /// The limit for which new levels were last asked.
    announced: Size,
}

/// Starts the thread. The result is notified when the host's limit has outgrown the levels, which must then be made anew.
pub fn govern(tenancy: Arc<Tenancy>) -> io::Result<Arc<Notify>> {
    let limit_raised = Arc::new(Notify::new());
    let mut governor = Governor {
        tenancy,
        gauge: Gauge::of_this_process(),
        budget: Budget::default(),
        limit_raised: limit_raised.clone(),
        weighed_at: Instant::now(),
        weighed: (None, 0),
        announced: Size(0),
    };
    let thread = std::thread::Builder::new().name("memory".to_owned());
    thread.spawn(move || {
        let mut last = Instant::now();
        loop {
            let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
            std::thread::sleep(governor.adjust(elapsed).unwrap_or(PAUSE_WHILE_FIXED));
        }
    })?;
    Ok(limit_raised)
}

impl Governor {
    /// Returns the time until the next look, if there is an elastic level to look after.
    fn adjust(&mut self, elapsed: Duration) -> Option<Duration> {
        let (elastic, fixed): (Vec<Arc<Cache>>, Vec<Arc<Cache>>) =
            (self.tenancy.caches().into_iter()).partition(|cache| cache.plan.lock().is_elastic);
        let [held, fixed] =
            [&elastic, &fixed].map(|caches| caches.iter().map(|cache| cache.held().0).sum::<u64>());
        let Some(memory) = (!elastic.is_empty())
            .then(|| self.gauge.read().ok())
            .flatten()
        else {
            self.review_demand(
                elapsed,
                Holdings {
                    elastic: held,
                    possible: fixed + held,
                },
            );
            return None;
        };
        let (limit, planned) = *self.tenancy.limit.lock();
        let most = limit.most(Size(memory.total));
        if most.0 > planned.0 + planned.0 / 4
            && std::mem::replace(&mut self.announced, most) != most
        {
            self.limit_raised.notify_one();
        }
        let possible = most.0.min(fixed + held + memory.available);
        let is_needed = self.review_demand(
            elapsed,
            Holdings {
                elastic: held,
                possible,
            },
        );
        self.weigh(&memory, &elastic);
        let allowed = self.budget.allowance(&memory, held, is_needed, elapsed);
        let allowed = allowed.min(most.0.saturating_sub(fixed));
        // Tenants have equal parts, and one grows only into what the others have really given up.
        let (part, mut change) = (allowed / elastic.len() as u64, allowed.abs_diff(held));
        for cache in &elastic {
            let own = cache.held().0;
            let bytes = match allowed < held {
                true => own.saturating_sub(change).max(part).min(own),
                false => (own + change).min(part),
            };
            resize(cache, bytes.max(LevelPlan::LEAST_ELASTIC.0));
            change = change.saturating_sub(cache.held().0.abs_diff(own));
        }
        let can_shrink = held > elastic.len() as u64 * LevelPlan::LEAST_ELASTIC.0;
        (is_needed || can_shrink).then(|| Budget::pause(&memory))
    }

    fn review_demand(&self, elapsed: Duration, own: Holdings) -> bool {
        let mut demand = self.tenancy.demand.lock();
        let (before, is_needed) = (demand.replaces_os_cache(), demand.review(elapsed, own));
        let after = demand.replaces_os_cache();
        drop(demand);
        match (before, after) {
            (false, true) => {
                info!("this host is short of memory, so the server takes the OS cache's place")
            }
            (true, false) => info!("the server leaves this host's data to the OS cache again"),
            _ => {}
        }
        is_needed
    }

    /// Compares what the OS cache has lost with what the tier has gained.
    fn weigh(&mut self, memory: &Memory, elastic: &[Arc<Cache>]) {
        let elapsed = self.weighed_at.elapsed();
        if elapsed < BETWEEN_WEIGHINGS {
            return;
        }
        let (mut reads, mut hit_ratio_per_block) = (0, 0.0_f64);
        for cache in elastic {
            cache.with_level(|level| {
                reads += level.reads();
                // Until the level has a prediction, each of its blocks is taken to be as good as any other.
                let even = 1.0 / f64::from(level.capacity());
                hit_ratio_per_block =
                    hit_ratio_per_block.max(level.marginal_hit_ratio().unwrap_or(even));
            });
        }
        self.weighed_at += elapsed;
        let (refaulted_before, reads_before) =
            std::mem::replace(&mut self.weighed, (memory.refaulted, reads));
        let refaulted = memory
            .refaulted
            .zip(refaulted_before)
            .map_or(0, |(now, then)| now.saturating_sub(then));
        let per_second = |count: u64| count as f64 / elapsed.as_secs_f64();
        // The instances' own misses are the tier's to serve, and are no argument for the OS cache. The two counts
        // are taken at different moments, so the difference may be negative, and only its average means anything.
        let own = self.tenancy.demand.lock().take_volume_reads();
        let others = per_second(refaulted / PAGE_BYTES as u64) - OWN_READS_MARGIN * per_second(own);
        let hits_per_block = per_second(reads.saturating_sub(reads_before)) * hit_ratio_per_block;
        self.budget.weigh(memory, others, hits_per_block);
        debug!(available = %Size(memory.available), others, hits_per_block, "weighed the OS cache against the tier");
    }
}

/// Shrinks the level to this size, or grows it by a step towards it if it is nearly full.
fn resize(cache: &Cache, bytes: u64) {
    let wanted = bytes / bytes_per_page(cache.plan.lock().policy);
    let (backing, mut capacity, most, unused) = cache.with_level(|level| {
        (
            level.backing(),
            level.capacity(),
            level.most_capacity(),
            level.unused(),
        )
    });
    let Some(backing) = backing else { return };
    // A reload may put another level in its place at any time.
    let set_capacity = |capacity: u32| {
        cache.with_level(|level| {
            is_over(level, &backing)
                .then(|| level.set_capacity(capacity))
                .is_some()
        })
    };
    let wanted = wanted.min(most.into()) as u32;
    let step = GROWTH_SLOTS.max(capacity / 64);
    if wanted > capacity && unused <= (step / 2).min(capacity / 2) {
        let grown = wanted.min(capacity + step);
        match backing.provide(capacity..grown) {
            Ok(()) => _ = set_capacity(grown),
            Err(error) => debug!(%error, "the level cannot grow"),
        }
    }
    while wanted < capacity {
        let shrunk = wanted.max(capacity.saturating_sub(SHRINK_SLOTS));
        if !set_capacity(shrunk) {
            return;
        }
        if let Err(error) = backing.release(shrunk..capacity) {
            debug!(%error, "the level's memory cannot be released");
        }
        capacity = shrunk;
    }
}

fn is_over(level: &Level, backing: &Arc<Backing>) -> bool {
    level.is_elastic()
        && level
            .backing()
            .is_some_and(|own| Arc::ptr_eq(&own, backing))
}
