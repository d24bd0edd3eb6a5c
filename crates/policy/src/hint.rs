//! What a client says about its future accesses.

use serde::{Deserialize, Serialize};

use crate::RangeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    Sequential,
    Loop,
    Random,
    Skewed,
}

impl Pattern {
    pub const ALL: [Self; 4] = [Self::Sequential, Self::Loop, Self::Random, Self::Skewed];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sequential => "sequential",
            Self::Loop => "loop",
            Self::Random => "random",
            Self::Skewed => "skewed",
        }
    }

    pub fn is_scan(self) -> bool {
        matches!(self, Self::Sequential | Self::Loop)
    }
}

/// Pairs (x, y): x% of a range's accesses go to y% of its blocks. The pairs describe separate
/// blocks, and the accesses that are left go to the blocks that are left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(f64, f64)>")]
pub struct Skew(Vec<(f64, f64)>);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SkewError {
    #[error("a skew needs at least one pair")]
    Empty,
    #[error("in the pair ({0}, {1}), both percentages must be above 0")]
    NotPositive(f64, f64),
    #[error("the pairs cover {0}% of the accesses and {1}% of the blocks; neither may exceed 100%")]
    OverAll(f64, f64),
}

impl Skew {
    pub fn pairs(&self) -> &[(f64, f64)] {
        &self.0
    }

    /// The percentages of the accesses and of the blocks that the pairs cover.
    pub(crate) fn covered(&self) -> (f64, f64) {
        let add = |sum: (f64, f64), pair: &(f64, f64)| (sum.0 + pair.0, sum.1 + pair.1);
        self.0.iter().fold((0.0, 0.0), add)
    }
}

/// Pareto's (80, 20).
impl Default for Skew {
    fn default() -> Self {
        Self(vec![(80.0, 20.0)])
    }
}

impl TryFrom<Vec<(f64, f64)>> for Skew {
    type Error = SkewError;

    fn try_from(pairs: Vec<(f64, f64)>) -> Result<Self, SkewError> {
        const ALL_WITH_ROUNDING: f64 = 100.001;
        if pairs.is_empty() {
            return Err(SkewError::Empty);
        }
        if let Some(&(x, y)) = pairs.iter().find(|&&(x, y)| !(x > 0.0 && y > 0.0)) {
            return Err(SkewError::NotPositive(x, y));
        }
        let skew = Self(pairs);
        match skew.covered() {
            (x, y) if x.max(y) > ALL_WITH_ROUNDING => Err(SkewError::OverAll(x, y)),
            _ => Ok(skew),
        }
    }
}

/// A hint about the range `R`: a [`RangeId`] for a policy, a full name on the wire.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hint<R = RangeId> {
    pub range: R,
    pub pattern: Pattern,
    pub blocks: u32,
    /// Accesses to the range, in any unit that all of the client's hints share.
    pub accesses: f64,
    /// For [`Pattern::Skewed`]; without it, (80, 20).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skew: Option<Skew>,
    /// Blocks of the range that the levels above hold. They are taken to be its most valuable.
    #[serde(default)]
    pub held_above: u32,
}

impl<R> Hint<R> {
    pub fn new(range: R, pattern: Pattern, blocks: u32, accesses: f64) -> Self {
        Self {
            range,
            pattern,
            blocks,
            accesses,
            skew: None,
            held_above: 0,
        }
    }

    /// The same hint about another range, or under another name.
    pub fn about<S>(&self, range: S) -> Hint<S> {
        Hint {
            skew: self.skew.clone(),
            held_above: self.held_above,
            ..Hint::new(range, self.pattern, self.blocks, self.accesses)
        }
    }

    /// The accesses, with nonsense counted as none.
    pub(crate) fn weight(&self) -> f64 {
        if self.accesses.is_finite() {
            self.accesses.max(0.0)
        } else {
            0.0
        }
    }

    /// The sum that turns these hints' accesses into frequencies.
    pub fn total_accesses<'a>(hints: impl IntoIterator<Item = &'a Self>) -> f64
    where
        R: 'a,
    {
        hints.into_iter().map(Self::weight).sum()
    }

    /// The gain of the range's most valuable block.
    pub fn marginal_gain(&self, total_accesses: f64) -> f64 {
        let best = crate::subranges(self, total_accesses).first().copied();
        best.map_or(0.0, |subrange| subrange.gain)
    }
}
