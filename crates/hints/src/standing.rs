//! Karma's allocation of `shared_buffers`, as coarsely as usage counts can carry it out.

use mlcache_policy::{Hint, Pattern, subranges};

/// Once less than this part of the buffers is left, a range that does not fit gets none.
const SMALLEST_PART: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Karma would keep a part of it.
    Usual,
    /// None of it, or little.
    Low,
    /// All of it, or all its hot blocks.
    High,
}

impl Standing {
    pub const ALL: [Self; 3] = [Self::Usual, Self::Low, Self::High];

    /// For each hint, in order.
    pub fn of_all<R>(hints: &[Hint<R>], buffers: u32) -> Vec<Self> {
        let total = Hint::total_accesses(hints);
        let pieces = hints.iter().enumerate();
        let mut pieces = Vec::from_iter(pieces.flat_map(|(index, hint)| {
            // Without statistics there is no telling which of its pages are the hot ones.
            let is_even = hint.pattern == Pattern::Skewed && hint.skew.is_none();
            let even = Hint::new((), Pattern::Random, hint.blocks, hint.accesses);
            let pieces = if is_even {
                subranges(&even, total)
            } else {
                subranges(hint, total)
            };
            pieces.into_iter().map(move |piece| (index, piece))
        }));
        pieces.sort_by(|a, b| b.1.gain.total_cmp(&a.1.gain));
        let (mut standings, mut left) = (vec![Self::Low; hints.len()], buffers);
        for (index, piece) in pieces {
            if left > 0 && standings[index] == Self::Low {
                standings[index] = if piece.blocks <= left {
                    Self::High
                } else if left >= buffers / SMALLEST_PART {
                    Self::Usual
                } else {
                    Self::Low
                };
            }
            left = left.saturating_sub(piece.blocks);
        }
        standings
    }

    /// For a page that has just been read, if not PostgreSQL's own 1.
    pub fn usage_count(self) -> Option<u32> {
        match self {
            Self::Usual => None,
            Self::Low => Some(0),
            Self::High => Some(3),
        }
    }
}
