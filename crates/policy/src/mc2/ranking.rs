//! One client's order of priority over its blocks, with the lowest found in constant time.

use super::partition::PairId;

/// A place in one client's order of subranges. A higher rank has a higher marginal gain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(usize);

/// The ranks of one range's blocks: a step for each subrange, best first.
#[derive(Default)]
pub struct Ladder {
    /// The number of blocks up to the end of the subrange, and its rank.
    pub steps: Vec<(u32, Rank)>,
    /// The rank of blocks beyond the last step.
    pub excess: Rank,
}

impl Ladder {
    /// Blocks that the client asks for.
    pub fn blocks(&self) -> u32 {
        self.steps.last().map_or(0, |&(end, _)| end)
    }

    /// The rank of the `nth` block, from 1.
    pub fn rank(&self, nth: u32) -> Rank {
        let step = self.steps.partition_point(|&(end, _)| end < nth);
        self.steps.get(step).map_or(self.excess, |&(_, rank)| rank)
    }
}

/// Which pair owns each rank, and at which ranks the pairs' holdings end.
#[derive(Default)]
pub struct Ranking {
    /// By rank: the pair, and the blocks in its subrange (none, for an excess).
    subranges: Vec<(PairId, u32)>,
    marks: Vec<u64>,
    /// A bit for each word of `marks` that is not zero: one word covers 4,096 ranks.
    summary: Vec<u64>,
}

impl Ranking {
    /// Adds a rank above all the others.
    pub fn push(&mut self, pair: PairId, blocks: u32) -> Rank {
        self.subranges.push((pair, blocks));
        self.marks.resize(self.subranges.len().div_ceil(64), 0);
        self.summary.resize(self.marks.len().div_ceil(64), 0);
        Rank(self.subranges.len() - 1)
    }

    pub fn best_first(&self) -> impl Iterator<Item = (PairId, u32)> {
        self.subranges.iter().rev().copied()
    }

    pub fn mark(&mut self, Rank(rank): Rank) {
        let word = rank / 64;
        self.marks[word] |= 1 << (rank % 64);
        self.summary[word / 64] |= 1 << (word % 64);
    }

    pub fn unmark(&mut self, Rank(rank): Rank) {
        let word = rank / 64;
        self.marks[word] &= !(1 << (rank % 64));
        if self.marks[word] == 0 {
            self.summary[word / 64] &= !(1 << (word % 64));
        }
    }

    pub fn lowest_marked(&self) -> Option<(Rank, PairId)> {
        let group = self.summary.iter().position(|&bits| bits != 0)?;
        let word = group * 64 + self.summary[group].trailing_zeros() as usize;
        let rank = word * 64 + self.marks[word].trailing_zeros() as usize;
        Some((Rank(rank), self.subranges[rank].0))
    }

    pub fn marked(&self) -> usize {
        self.marks.iter().map(|w| w.count_ones() as usize).sum()
    }
}
