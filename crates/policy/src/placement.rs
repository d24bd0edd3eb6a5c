//! What a level holds and wants, for the levels around it and for people.

use serde::{Deserialize, Serialize};

use crate::{Arrival, RangeId, ReadMode};

/// Which of a range's blocks are worth sending to a level. Advice only: it may still refuse them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wants {
    pub demotes: bool,
    /// Blocks that a READ had to fetch from further down.
    pub reads: bool,
    /// Blocks that a scan's READ-SAVE had to fetch from further down.
    pub scans: bool,
    /// Blocks as they are written.
    #[serde(default)]
    pub writes: bool,
}

impl Wants {
    /// Of a level that keeps what the level above does not.
    pub(crate) const EXCLUSIVE: Self = Self {
        demotes: true,
        reads: false,
        scans: true,
        writes: false,
    };
    /// Of a level that keeps what is read through it.
    pub(crate) const INCLUSIVE: Self = Self {
        demotes: false,
        reads: true,
        ..Self::EXCLUSIVE
    };
    pub(crate) const READS_AND_WRITES: Self = Self {
        writes: true,
        ..Self::INCLUSIVE
    };

    pub fn admits(self, arrival: Arrival) -> bool {
        match arrival {
            Arrival::Demote => self.demotes,
            Arrival::Fill(ReadMode::Read) => self.reads,
            Arrival::Fill(ReadMode::ReadSave) => self.scans,
            Arrival::Write(_) => self.writes,
        }
    }

    pub fn or(self, other: Self) -> Self {
        Self {
            demotes: self.demotes || other.demotes,
            reads: self.reads || other.reads,
            scans: self.scans || other.scans,
            writes: self.writes || other.writes,
        }
    }
}

/// What one client has in a level.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Placement {
    /// Blocks that the client is entitled to.
    pub share: u32,
    /// Blocks that are charged to it now.
    pub held: u32,
    /// The hinted ranges, in order. Empty under a policy that takes no hints.
    pub ranges: Vec<RangePlacement>,
    /// For every range that is not listed.
    pub others: Wants,
}

impl Placement {
    /// Also for a range that is not listed.
    pub fn of(&self, range: RangeId) -> RangePlacement {
        match self
            .ranges
            .binary_search_by_key(&range, |placed| placed.range)
        {
            Ok(index) => self.ranges[index],
            Err(_) => RangePlacement {
                range,
                allocated: 0,
                cached: 0,
                shared: false,
                wants: self.others,
            },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangePlacement {
    pub range: RangeId,
    /// Blocks of the client's share that are meant for this range.
    pub allocated: u32,
    /// Blocks in the range's partition now.
    pub cached: u32,
    pub shared: bool,
    pub wants: Wants,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Replacement {
    Lru,
    Mru,
}

impl Replacement {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Mru => "mru",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionSummary {
    pub range: RangeId,
    pub blocks: u32,
    pub replacement: Replacement,
    pub shared: bool,
    pub clients: u32,
    pub hits: u64,
}
