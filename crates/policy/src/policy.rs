//! What a cache level asks of its policy, and what the policy answers.

use serde::{Deserialize, Serialize};

use crate::Hint;

/// One version of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockId(pub u64);

/// A client of the level. Ids are small and dense: policies index by them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientId(pub u32);

/// A set of blocks with one pattern, size and frequency. Clients that name the same range share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RangeId(pub u64);

impl RangeId {
    /// Stands for all the ranges that a client gave no hint for.
    pub const UNHINTED: Self = Self(u64::MAX);
}

/// A buffer of the level, from 0 up to its capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u32);

impl ClientId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Slot {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub block: BlockId,
    pub client: ClientId,
    pub range: RangeId,
    /// The request is part of a scan, whatever the range's hint says. A database reads one table
    /// both ways at once, and a hint has only one pattern.
    pub scan: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadMode {
    /// READ: a level above keeps the block, and will demote it.
    Read,
    /// READ-SAVE: no level above keeps the block.
    ReadSave,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Hit(Slot),
    /// If `wanted`, the caller should offer the block as a [`Arrival::Fill`] once it has it.
    Miss {
        wanted: bool,
    },
}

/// Why a block is offered to a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// DEMOTE: the level above evicted it.
    Demote,
    /// A read of this mode fetched it from further down.
    Fill(ReadMode),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    Refused,
    /// The level has the block already.
    Present,
    /// The block now owns `slot`. `demote` is the slot's last block, if it should go a level down.
    Placed {
        slot: Slot,
        demote: Option<Evicted>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evicted {
    pub block: BlockId,
    pub client: ClientId,
    pub range: RangeId,
}

/// Which of a range's blocks are worth sending to a level. Advice only: it may still refuse them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wants {
    pub demotes: bool,
    /// Blocks that a READ had to fetch from further down.
    pub reads: bool,
    /// Blocks that a scan's READ-SAVE had to fetch from further down.
    pub scans: bool,
}

impl Wants {
    pub fn or(self, other: Self) -> Self {
        Self {
            demotes: self.demotes || other.demotes,
            reads: self.reads || other.reads,
            scans: self.scans || other.scans,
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
    /// The hinted ranges. Empty under a policy that takes no hints.
    pub ranges: Vec<RangePlacement>,
    /// For every range that is not listed.
    pub others: Wants,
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

/// The management of one cache level.
///
/// The policy promises that a block keeps its slot until [`Stored::Placed`] gives that slot to
/// another block, and that `read`, `store` and `retire` take amortised constant time. The caller
/// promises to put the block's bytes in the slot before its next call.
pub trait Policy: Send {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup;

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored;

    /// The client has overwritten this version of the block and will not ask for it again.
    fn retire(&mut self, request: Request);

    /// Replaces the client's hints. No block moves or leaves until space is needed.
    fn set_hints(&mut self, _client: ClientId, _hints: &[Hint]) {}

    /// The client is gone. Its blocks stay until space is needed, and its id may be used again.
    fn leave(&mut self, _client: ClientId) {}

    fn placement(&self, client: ClientId) -> Placement;

    fn partitions(&self) -> Vec<PartitionSummary>;

    /// Blocks in the level.
    fn occupied(&self) -> u32;

    /// Recounts all the bookkeeping, and names the first thing that is wrong with it.
    fn validate(&self) -> Result<(), String>;
}

/// One check of a `validate`.
pub(crate) fn check(holds: bool, claim: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(format!("not true: {claim}"))
    }
}
