//! What a cache level is asked, and by whom.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

/// One version of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct BlockId(pub u64);

impl BlockId {
    const VERSION_BITS: u32 = 24;

    /// From two hashes, such that [`Self::any_version`] can tell a block's versions from others.
    pub fn versioned(block: u64, version: u64) -> Self {
        Self(block << Self::VERSION_BITS | version & ((1 << Self::VERSION_BITS) - 1))
    }

    /// The same for all the versions of a block.
    pub fn any_version(self) -> Self {
        Self(self.0 >> Self::VERSION_BITS)
    }
}

/// A client of the level. Ids are dense and below 65,536: policies index by them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClientId(pub u32);

/// A set of blocks with one pattern, size and frequency. Clients that name the same range share it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RangeId(pub u64);

impl RangeId {
    /// Stands for all the ranges that a client gave no hint for.
    pub const UNHINTED: Self = Self(u64::MAX);
}

/// A buffer of the level, from 0 up to its capacity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// What levels that run one policy tell each other about a block: under `ulc` and `promote` the
/// number of the level that keeps it, and under `global-mq` its frequency.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    FromBytes,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[repr(transparent)]
pub struct Tag(pub u8);

impl Tag {
    pub const NONE: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub block: BlockId,
    pub client: ClientId,
    pub range: RangeId,
    /// The request is part of a scan, whatever the range's hint says. A database reads one table
    /// both ways at once, and a hint has only one pattern.
    pub scan: bool,
    /// A read or a demotion has the tag of the level above. A fill has that of its read's answer.
    pub tag: Tag,
}

impl Request {
    pub fn new(block: BlockId, client: ClientId, range: RangeId) -> Self {
        Self {
            block,
            client,
            range,
            scan: false,
            tag: Tag::NONE,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReadMode {
    /// READ: a level above keeps the block, and will demote it.
    Read,
    /// READ-SAVE: no level above keeps the block.
    ReadSave,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(u8)]
pub enum WriteCause {
    /// A backend needed the buffer.
    Eviction = 0,
    BackgroundWriter = 1,
    Checkpoint = 2,
    /// It went around `shared_buffers`.
    Bulk = 3,
}

impl WriteCause {
    /// The page is about to leave `shared_buffers`.
    pub fn is_for_eviction(self) -> bool {
        matches!(self, Self::Eviction | Self::BackgroundWriter)
    }
}

/// Why a block is offered to a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arrival {
    /// DEMOTE: the level above evicted it.
    Demote,
    /// A read of this mode fetched it from further down.
    Fill(ReadMode),
    /// The client has just written this version.
    Write(WriteCause),
}

impl Arrival {
    /// How to offer the same block to the next level. To that one, a fill that stays here was a READ.
    pub fn below(self, stays: bool) -> Self {
        match self {
            Self::Fill(_) if stays => Self::Fill(ReadMode::Read),
            other => other,
        }
    }
}
