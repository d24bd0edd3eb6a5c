//! The state of a server, or of several added up. It is a CBOR map, so that fields can be added.

use mlcache_policy::Replacement;
use serde::{Deserialize, Serialize};

use crate::{Counters, InstanceId, RangeName};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub policy: String,
    pub capacity_blocks: u32,
    pub cached_blocks: u32,
    pub instances: Vec<InstanceStatus>,
    /// The largest first.
    pub partitions: Vec<PartitionStatus>,
    /// What it holds under any policy, estimated from a sample. The largest first.
    #[serde(default)]
    pub cached: Vec<CachedRange>,
    /// Pages that were offered under a digest that is not theirs.
    #[serde(default)]
    pub rejected_pages: u64,
    #[serde(default)]
    pub totals: Totals,
    /// From the smallest size to the largest.
    #[serde(default)]
    pub sizing: Vec<Prediction>,
    /// The levels under the server's memory.
    #[serde(default)]
    pub lower: Vec<LowerStatus>,
    /// A proxy adds those that it uses. The other fields are about the ones that are up.
    #[serde(default)]
    pub servers: Vec<ServerStatus>,
}

impl Status {
    /// As one line of [`Self::servers`].
    pub fn as_server(&self, address: String) -> ServerStatus {
        let &Self {
            capacity_blocks,
            cached_blocks,
            totals,
            ..
        } = self;
        ServerStatus {
            address,
            is_up: true,
            capacity_blocks,
            cached_blocks,
            totals,
        }
    }
}

/// What a level's memory has done since its daemon started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub reads: u64,
    pub hits: u64,
    /// Pages that it has taken in.
    pub stores: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prediction {
    /// Times the present size.
    pub factor: f64,
    pub blocks: u64,
    /// The recent reads that it is about.
    pub reads: f64,
    /// `None` while those are too few.
    pub hit_ratio: Option<f64>,
}

/// Counts of pages, since the server started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LowerStatus {
    /// `disk` or `overflow`.
    pub level: String,
    pub hits: u64,
    pub stores: u64,
    /// Reads that failed, came late or gave other bytes.
    pub errors: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerStatus {
    pub address: String,
    pub is_up: bool,
    pub capacity_blocks: u32,
    pub cached_blocks: u32,
    pub totals: Totals,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CachedRange {
    pub range: RangeName,
    pub blocks: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub id: InstanceId,
    pub name: String,
    pub counters: Counters,
    /// Blocks of the server that it is entitled to.
    pub share_blocks: u32,
    /// Blocks of the server that are charged to it.
    pub cached_blocks: u32,
    /// Write notices, indexed by [`crate::WriteCause`].
    pub writes_by_cause: [u64; 4],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartitionStatus {
    /// `None` for a partition of blocks that have no hint.
    pub range: Option<RangeName>,
    pub blocks: u32,
    pub replacement: Replacement,
    pub shared: bool,
    pub clients: u32,
    pub hits: u64,
}
