//! The share of an instance's requests that go to a busy tier. The others read their files, and the link stays up.
//!
//! All the instance's processes share one of these without a lock. A race can lose an answer's vote, and no more.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::time::Duration;

use zerocopy::FromZeros;

/// The share is halved once the tier has cost this many microseconds more than the disk would have, and doubled once
/// it has saved as many. That is the default `mlcache.timeout`, so a short stall of a busy machine changes little.
const LEAD: i32 = 50_000;
/// At the least, one request in 2 to this power still goes, so that the tier is still measured.
const MOST_HALVINGS: u32 = 8;

#[derive(FromZeros)]
pub struct Shedding {
    /// One request in 2 to this power goes to the tier.
    halvings: AtomicU32,
    /// What the tier has cost beyond the disk, in microseconds, since the share last changed.
    lead: AtomicI32,
    /// A request has failed. None goes until the sender has had an answer in time.
    is_paused: AtomicBool,
    turns: AtomicU32,
}

impl Shedding {
    pub fn admits(&self) -> bool {
        let one_in = 1 << self.halvings.load(Relaxed);
        !self.is_paused()
            && (one_in == 1 || self.turns.fetch_add(1, Relaxed).is_multiple_of(one_in))
    }

    pub fn share(&self) -> f64 {
        match self.is_paused() {
            true => 0.0,
            false => 0.5_f64.powi(self.halvings.load(Relaxed) as i32),
        }
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused.load(Relaxed)
    }

    /// `limit` is what reading the disk would have cost.
    pub fn note_answer(&self, took: Duration, limit: Duration) {
        let excess = took.as_micros() as i64 - limit.as_micros() as i64;
        self.vote(excess.clamp((-LEAD / 8).into(), LEAD.into()) as i32);
    }

    pub fn note_failure(&self) {
        if !self.is_paused.swap(true, Relaxed) {
            self.halve(1);
        }
    }

    /// The sender has had an answer in time. Quick ones raise the share even while no backend asks.
    pub fn note_probe(&self, is_slow: bool) {
        self.is_paused.store(false, Relaxed);
        if !is_slow {
            self.vote(-LEAD);
        }
    }

    pub fn reset(&self) {
        self.halvings.store(0, Relaxed);
        self.lead.store(0, Relaxed);
        self.is_paused.store(false, Relaxed);
    }

    fn vote(&self, slow: i32) {
        let before = self.lead.load(Relaxed);
        // While all is well, nobody writes to the cache line.
        if slow < 0 && before <= 0 && self.halvings.load(Relaxed) == 0 {
            return;
        }
        match before + slow {
            LEAD.. => self.halve(1),
            lead if lead <= -LEAD => self.halve(-1),
            lead => self.lead.store(lead, Relaxed),
        }
    }

    fn halve(&self, times: i32) {
        let halvings = self.halvings.load(Relaxed).saturating_add_signed(times);
        self.halvings.store(halvings.min(MOST_HALVINGS), Relaxed);
        self.lead.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 requests go, if each answer is slow as `is_slow` says of the present share.
    fn sent(shedding: &Shedding, is_slow: impl Fn(f64) -> bool) -> usize {
        let admitted = (0..10_000).filter(|_| shedding.admits());
        admitted
            .map(|_| {
                shedding.note_answer(
                    Duration::from_millis(if is_slow(shedding.share()) { 12 } else { 0 }),
                    Duration::from_millis(6),
                )
            })
            .count()
    }

    #[test]
    fn a_slow_tier_gets_few_requests_a_busy_one_what_it_can_take_and_a_quick_one_all() {
        let shedding = Shedding::new_zeroed();
        assert!(sent(&shedding, |_| true) < 120);
        sent(&shedding, |share| share > 0.3);
        assert!((2000..5000).contains(&sent(&shedding, |share| share > 0.3)));
        sent(&shedding, |_| false);
        assert_eq!(sent(&shedding, |_| false), 10_000);
    }

    #[test]
    fn after_a_failure_nothing_goes_until_a_probe_is_answered() {
        let shedding = Shedding::new_zeroed();
        shedding.note_failure();
        assert_eq!(sent(&shedding, |_| false), 0);
        shedding.note_probe(false);
        assert_eq!(shedding.share(), 1.0);
    }
}
