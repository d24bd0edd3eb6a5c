//! What a hierarchy is made of.

use crate::{ClicOptions, Policy, PolicyName, Seat};

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The policy and the capacity of each level, from the top. Each client has its own first level,
    /// unless that is the only one. There are from 1 to [`Plan::MAX_LEVELS`].
    pub levels: Vec<(PolicyName, u32)>,
    /// The levels are a proxy's and a server's, below the clients' `shared_buffers`.
    pub is_tier: bool,
    /// Hints will come, so Karma sets a buffer of the first level aside for the block at hand.
    pub has_hints: bool,
    pub clic: ClicOptions,
}

impl Plan {
    pub const MAX_LEVELS: usize = 16;

    /// One policy at all levels.
    pub fn new(policy: PolicyName, capacities: &[u32]) -> Self {
        Self {
            levels: capacities.iter().map(|&blocks| (policy, blocks)).collect(),
            is_tier: false,
            has_hints: false,
            clic: ClicOptions::default(),
        }
    }

    pub fn seat(&self, level: usize) -> Seat {
        let (policy, capacity) = self.levels[level];
        let above = match self.is_tier {
            false => 0,
            true if self.levels.len() == 1 => 2,
            true => 1,
        };
        let follows = level > 0 && self.levels[level - 1].0 == policy;
        Seat {
            capacity: capacity - u32::from(level == 0 && self.reserves_a_buffer()),
            level: (above + level + 1) as u8,
            is_last: level + 1 == self.levels.len(),
            // A server does not know its proxies' policy.
            follows: follows && !(self.is_tier && self.levels.len() == 2),
            may_demote: level + 1 < self.demotable_levels(),
            is_live: false,
            has_versions: self.is_tier,
        }
    }

    /// Demotions go no further than this many levels, since none beyond would take them.
    pub(super) fn demotable_levels(&self) -> usize {
        let last = self
            .levels
            .iter()
            .rposition(|(policy, _)| policy.takes_demotions());
        last.map_or(0, |level| level + 1)
    }

    pub(super) fn reserves_a_buffer(&self) -> bool {
        let (policy, capacity) = self.levels[0];
        let is_karma = matches!(policy, PolicyName::Karma | PolicyName::Mc2);
        is_karma && self.has_hints && !self.is_tier && capacity > 0
    }

    pub(super) fn build(&self, level: usize) -> Box<dyn Policy> {
        self.levels[level].0.build(self.seat(level), self.clic)
    }
}
