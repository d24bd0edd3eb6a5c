//! Normalised marginal gains (Karma, section 3) and the subranges of a skew (MC², section 3.1).

use crate::{Hint, Pattern};

/// Blocks that are all equally worth caching.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Subrange {
    pub blocks: u32,
    /// The share of the client's accesses that one more cached block turns into hits.
    pub gain: f64,
}

/// The parts of a range that caching helps, best first. A sequential range has none.
pub fn subranges<R>(hint: &Hint<R>, total_accesses: f64) -> Vec<Subrange> {
    let percentages = match hint.pattern {
        Pattern::Sequential => return Vec::new(),
        Pattern::Loop | Pattern::Random => vec![(100.0, 100.0)],
        Pattern::Skewed => {
            let skew = hint.skew.clone().unwrap_or_default();
            let (accesses, blocks) = skew.covered();
            let rest = ((100.0 - accesses).max(0.0), 100.0 - blocks);
            [skew.pairs(), &[rest]].concat()
        }
    };
    let frequency = hint.weight() / total_accesses.max(f64::MIN_POSITIVE);
    let size = f64::from(hint.blocks);
    let (mut covered, mut start) = (0.0, 0);
    let mut subranges = Vec::new();
    for (x, y) in percentages {
        // Rounding the running total keeps the sizes adding up to the range.
        covered += y;
        let end = ((size * covered / 100.0).round() as u32).clamp(start, hint.blocks);
        if end > start {
            subranges.push(Subrange {
                blocks: end - start,
                gain: frequency * x / (size * y),
            });
        }
        start = end;
    }
    subranges.sort_by(|a, b| b.gain.total_cmp(&a.gain));
    subranges
}

/// The subranges that are left for this level once the levels above have taken the best blocks.
pub(crate) fn subranges_below(hint: &Hint, total_accesses: f64) -> Vec<Subrange> {
    let mut above = hint.held_above;
    let mut subranges = subranges(hint, total_accesses);
    subranges.retain_mut(|subrange| {
        let taken = above.min(subrange.blocks);
        above -= taken;
        subrange.blocks -= taken;
        subrange.blocks > 0
    });
    subranges
}
