//! What all of an instance's recent queries did with one range. It lives in shared memory and
//! takes no lock: a lost update blurs a hint, and hints affect speed only.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use mlcache_policy::Pattern;
use mlcache_protocol::Part;
use zerocopy::FromZeros;

use crate::float::AtomicF64;
use crate::{Spread, Usage};

/// A scan, or a range that is not used, is forgotten after this many half-lives.
const HALF_LIVES_REMEMBERED: f64 = 10.0;
/// A finished one-off scan soon stops being reported, because as long as it is, the range counts
/// as shared and other instances' loops over it lose MRU.
const SEQUENTIAL_LINGERS: Duration = Duration::from_secs(3);

/// A long scan stops counting for the reach after a few times this many shorter ones.
const SCANS_REMEMBERED: u32 = 16;

#[derive(FromZeros)]
pub struct Profile {
    blocks: AtomicU32,
    repeats: AtomicBool,
    scanned: AtomicF64,
    random: AtomicF64,
    idle_seconds: AtomicF64,
    /// As [`Usage::pass`], of the longest recent scan.
    reach: AtomicU32,
    /// As [`Spread`].
    spread: [AtomicF64; 3],
    /// The accesses of finished queries, as their plans had them and as they were counted.
    predicted: AtomicF64,
    observed: AtomicF64,
    /// Reads that no plan showed, in one pass or at random.
    swept: AtomicF64,
    stray: AtomicF64,
}

/// What [`Profile::begin`] left for [`Profile::end`].
#[derive(Clone, Copy, Debug)]
pub struct Begun {
    /// The tier should hear of this at once.
    pub is_news: bool,
    scanned: f64,
    credited: bool,
}

impl Profile {
    /// A query that uses the range starts.
    pub fn begin(&self, usage: &Usage, part: Part) -> Begun {
        let before = self.reported_pattern(part);
        let scanned_before = self.scanned.get() > 0.0;
        // One more pass of a loop counts when it ends. Counted now, each of two tables that are
        // scanned in turn would outrank the other just when it misses, and evict it.
        let credited = usage.repeats || !scanned_before;
        if usage.scanned > 0.0 {
            self.repeats.store(usage.repeats || scanned_before, Relaxed);
            let earlier = if scanned_before {
                self.reach.load(Relaxed)
            } else {
                0
            };
            self.reach.store(
                usage
                    .pass()
                    .max(earlier - earlier.div_ceil(SCANS_REMEMBERED)),
                Relaxed,
            );
        }
        if credited {
            self.scanned.add(usage.scanned);
        }
        self.random.add(usage.random);
        let Spread {
            known,
            hot,
            hot_blocks,
        } = usage.spread;
        self.spread
            .iter()
            .zip([known, hot, hot_blocks])
            .for_each(|(sum, more)| sum.add(more));
        self.blocks.store(usage.blocks, Relaxed);
        self.touch();
        Begun {
            is_news: self.reported_pattern(part) != before,
            scanned: usage.scanned,
            credited,
        }
    }

    pub fn end(&self, begun: Begun) {
        self.scanned.update(|scanned| match begun.credited {
            // However long it ran, the scan is fresh now.
            true => scanned.max(begun.scanned),
            false => scanned + begun.scanned,
        });
    }

    /// A query has ended.
    pub fn observe(&self, predicted: f64, observed: f64) {
        self.predicted.add(predicted);
        self.observed.add(observed);
    }

    /// A block that no plan accounts for has been read. The range has `blocks` at least.
    pub fn note_unplanned(&self, blocks: u32, is_sweep: bool) {
        if is_sweep { &self.swept } else { &self.stray }.add(1.0);
        self.blocks.fetch_max(blocks, Relaxed);
    }

    /// What plans predicted, and what was observed with or without one.
    pub fn record(&self) -> (f64, f64) {
        (
            self.predicted.get(),
            self.observed.get() + self.swept.get() + self.stray.get(),
        )
    }

    /// Some recent plan has named the range.
    pub fn is_planned(&self) -> bool {
        self.random.get() + self.scanned.get() > 0.0
    }

    /// The range is still being read.
    pub fn touch(&self) {
        self.idle_seconds.set(0.0);
    }

    pub fn age(&self, elapsed: Duration, half_life: Duration) {
        if self.usage().is_none() {
            return;
        }
        let was_idle = self.idle_seconds.get() > 0.0;
        self.idle_seconds
            .update(|idle| idle + elapsed.as_secs_f64());
        let factor = 0.5_f64.powf(elapsed.div_duration_f64(half_life));
        let faintest = 0.5_f64.powf(HALF_LIVES_REMEMBERED);
        let fade = |weight: &AtomicF64, floor: f64, in_use: bool| {
            weight.update(|old| match old * factor {
                new if new >= floor => new,
                _ if in_use => old,
                _ => 0.0,
            });
        };
        let pass = f64::from(self.reach.load(Relaxed));
        let only_scanned = self.random.get() == 0.0;
        fade(&self.scanned, faintest * pass, !was_idle && only_scanned);
        fade(&self.random, faintest, !was_idle);
        self.other_sums().for_each(|sum| fade(sum, faintest, false));
        if self.idle_seconds.get() > HALF_LIVES_REMEMBERED * half_life.as_secs_f64() {
            self.clear();
        }
    }

    pub fn clear(&self) {
        self.scanned.set(0.0);
        self.random.set(0.0);
        self.other_sums().for_each(|sum| sum.set(0.0));
        self.blocks.store(0, Relaxed);
    }

    /// The plans' estimates are corrected by how far off those of finished queries were.
    pub fn usage(&self) -> Option<Usage> {
        let correction = match self.predicted.get() {
            0.0 => 1.0,
            predicted => (self.observed.get() + 1.0) / (predicted + 1.0),
        };
        let scanned = correction * self.scanned.get();
        let repeats = scanned > 0.0 && self.repeats.load(Relaxed);
        let [known, hot, hot_blocks] = self.spread.each_ref().map(|sum| correction * sum.get());
        let usage = Usage {
            blocks: self.blocks.load(Relaxed),
            scanned: if repeats {
                scanned
            } else {
                scanned + self.swept.get()
            },
            reach: (f64::from(self.reach.load(Relaxed)) * correction.max(1.0)) as u32,
            repeats,
            random: correction * self.random.get() + self.stray.get(),
            spread: Spread {
                known,
                hot,
                hot_blocks,
            },
        };
        (usage.scanned + usage.random > 0.0).then_some(usage)
    }

    /// Whether the tier should be told of a hint with this pattern.
    pub fn is_current(&self, pattern: Pattern) -> bool {
        pattern != Pattern::Sequential || self.idle_seconds.get() < SEQUENTIAL_LINGERS.as_secs_f64()
    }

    fn other_sums(&self) -> impl Iterator<Item = &AtomicF64> {
        [&self.predicted, &self.observed, &self.swept, &self.stray]
            .into_iter()
            .chain(&self.spread)
    }

    fn reported_pattern(&self, part: Part) -> Option<Pattern> {
        let pattern = self.usage()?.hint((), part).pattern;
        self.is_current(pattern).then_some(pattern)
    }
}
