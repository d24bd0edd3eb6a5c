//! What the administrator knows better than the planner.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use mlcache_policy::{Hint, Pattern, Skew, SkewError};
use mlcache_protocol::MAX_SKEW_PAIRS;
use zerocopy::FromZeros;

use crate::float::AtomicF64;

const MAX_WEIGHT: f64 = 1e6;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum AdviceError {
    #[error("the pattern {0:?} is not one of auto, sequential, loop, random and skewed")]
    Pattern(String),
    #[error("a skew goes only with the pattern skewed")]
    SkewWithoutPattern,
    #[error(
        "a skew is 1 to {MAX_SKEW_PAIRS} pairs of percentages, such as '{{{{90,5}},{{8,20}}}}'"
    )]
    SkewShape,
    #[error(transparent)]
    Skew(#[from] SkewError),
    #[error("the weight {0} is not between 0 and {MAX_WEIGHT}")]
    Weight(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    /// `None` leaves it to the plans.
    pattern: Option<Pattern>,
    skew: Option<Skew>,
    /// Multiplies the accesses.
    weight: f64,
}

impl Advice {
    /// `skew` is x₁, y₁, x₂, y₂ and so on.
    pub fn new(pattern: &str, skew: Option<&[f64]>, weight: f64) -> Result<Self, AdviceError> {
        let named = Pattern::ALL.into_iter().find(|p| p.as_str() == pattern);
        if named.is_none() && pattern != "auto" {
            return Err(AdviceError::Pattern(pattern.to_owned()));
        }
        if !(0.0..=MAX_WEIGHT).contains(&weight) {
            return Err(AdviceError::Weight(weight));
        }
        let skew = match skew.map(<[f64]>::as_chunks::<2>) {
            None => None,
            Some(_) if named != Some(Pattern::Skewed) => {
                return Err(AdviceError::SkewWithoutPattern);
            }
            Some((pairs, [])) if pairs.len() <= MAX_SKEW_PAIRS => Some(Skew::try_from(
                Vec::from_iter(pairs.iter().map(|&[x, y]| (x, y))),
            )?),
            Some(_) => return Err(AdviceError::SkewShape),
        };
        Ok(Self {
            pattern: named,
            skew,
            weight,
        })
    }

    pub fn apply<R>(&self, hint: Hint<R>) -> Hint<R> {
        Hint {
            pattern: self.pattern.unwrap_or(hint.pattern),
            skew: self.skew.clone(),
            accesses: hint.accesses * self.weight,
            ..hint
        }
    }
}

/// An [`Advice`] in shared memory. All zeros is none.
#[derive(FromZeros)]
pub struct SharedAdvice {
    /// 0 for no advice, 1 for no pattern, and from 2 an index into [`Pattern::ALL`].
    state: AtomicU8,
    weight: AtomicF64,
    /// Ends at the first zero.
    skew: [[AtomicF64; 2]; MAX_SKEW_PAIRS],
}

impl SharedAdvice {
    pub fn clear(&self) {
        self.state.store(0, Release);
    }

    pub fn set(&self, advice: &Advice) {
        self.clear();
        if advice.pattern.is_none() && advice.weight == 1.0 {
            return;
        }
        let mut pairs = advice.skew.iter().flat_map(Skew::pairs);
        for [x, y] in &self.skew {
            let pair = pairs.next().copied().unwrap_or_default();
            x.set(pair.0);
            y.set(pair.1);
        }
        self.weight.set(advice.weight);
        let pattern = Pattern::ALL.iter().position(|&p| Some(p) == advice.pattern);
        self.state
            .store(pattern.map_or(1, |index| index as u8 + 2), Release);
    }

    pub fn is_set(&self) -> bool {
        self.state.load(Acquire) != 0
    }

    pub fn get(&self) -> Option<Advice> {
        let state = usize::from(self.state.load(Acquire).checked_sub(1)?);
        let pairs = self.skew.iter().map(|[x, y]| (x.get(), y.get()));
        Some(Advice {
            pattern: state.checked_sub(1).map(|index| Pattern::ALL[index]),
            skew: Skew::try_from(Vec::from_iter(pairs.take_while(|pair| pair.0 > 0.0))).ok(),
            weight: self.weight.get(),
        })
    }
}
