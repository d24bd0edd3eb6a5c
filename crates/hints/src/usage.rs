//! How a range is read, and the hint that follows from it.

use mlcache_policy::{Hint, Pattern, Skew};
use mlcache_protocol::Part;

/// Blocks that get less than this many times their share of the accesses are not hot.
const LEAST_SKEW: f64 = 2.0;

/// Counted in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub blocks: u32,
    pub scanned: f64,
    /// The blocks at its start beyond which no scan goes, or 0 for all.
    pub reach: u32,
    /// The range is scanned more than once.
    pub repeats: bool,
    pub random: f64,
    pub spread: Spread,
}

/// What statistics say of some of the random accesses. Each figure is a sum, so they add and fade.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spread {
    /// The accesses that are described.
    pub known: f64,
    /// Those for the most common keys.
    pub hot: f64,
    /// For each of those, the blocks that such keys lead to.
    pub hot_blocks: f64,
}

impl Usage {
    /// What one pass reads.
    pub fn pass(&self) -> u32 {
        if self.reach == 0 {
            self.blocks
        } else {
            self.reach.min(self.blocks)
        }
    }

    /// A range has one pattern: the one under which caching it gains most.
    pub fn hint<R>(&self, range: R, part: Part) -> Hint<R> {
        let looped = if self.repeats { self.scanned } else { 0.0 };
        let accesses = looped + self.random;
        if looped > self.random {
            let blocks = if self.random == 0.0 {
                self.pass()
            } else {
                self.blocks
            };
            Hint::new(range, Pattern::Loop, blocks, accesses)
        } else if self.random == 0.0 {
            Hint::new(range, Pattern::Sequential, self.blocks, self.scanned)
        } else if part != Part::Main {
            Hint::new(range, Pattern::Random, self.blocks, self.random)
        } else if self.spread.known <= self.random / 2.0 {
            Hint::new(range, Pattern::Skewed, self.blocks, accesses)
        } else {
            let skew = self.skew();
            let pattern = if skew.is_some() {
                Pattern::Skewed
            } else {
                Pattern::Random
            };
            Hint {
                skew,
                ..Hint::new(range, pattern, self.blocks, accesses)
            }
        }
    }

    fn skew(&self) -> Option<Skew> {
        let Spread {
            known,
            hot,
            hot_blocks,
        } = self.spread;
        let (accesses, blocks) = (
            (hot / known).min(1.0),
            hot_blocks / hot / f64::from(self.blocks),
        );
        let pair =
            (accesses >= LEAST_SKEW * blocks).then_some((100.0 * accesses, 100.0 * blocks))?;
        Skew::try_from(vec![pair]).ok()
    }

    /// For this many executions.
    pub fn multiply(&mut self, times: f64) {
        let Spread {
            known,
            hot,
            hot_blocks,
        } = &mut self.spread;
        for sum in [&mut self.scanned, &mut self.random, known, hot, hot_blocks] {
            *sum *= times;
        }
    }

    pub(crate) fn add(&mut self, more: &Self) {
        if more.scanned > 0.0 {
            self.reach = if self.scanned > 0.0 {
                self.pass().max(more.pass())
            } else {
                more.reach
            };
        }
        self.scanned += more.scanned;
        self.random += more.random;
        self.spread.known += more.spread.known;
        self.spread.hot += more.spread.hot;
        self.spread.hot_blocks += more.spread.hot_blocks;
    }
}
