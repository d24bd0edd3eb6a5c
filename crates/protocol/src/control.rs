//! Hints and placement. These bodies are CBOR maps, so that fields can be added.

use std::num::NonZeroU64;

use mlcache_policy::{Hint, Wants};
use serde::{Deserialize, Serialize};

use crate::{Counters, Frame, ProtocolError, RangeName};

// Together, these keep every control message within `MAX_BODY_BYTES`.
pub const MAX_HINTS: usize = 4096;
pub const MAX_SKEW_PAIRS: usize = 8;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_INSTANCES: usize = 1024;
pub const MAX_LISTED_PARTITIONS: usize = 4096;

/// All that an instance has to say about itself. Each report replaces the last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub name: String,
    pub counters: Counters,
    pub hints: Vec<Hint<RangeName>>,
    /// The size of `shared_buffers`, in blocks.
    #[serde(default)]
    pub buffers: u32,
    /// Events of any trace that the instance has had to drop since it started.
    #[serde(default)]
    pub lost_events: u64,
    /// Added by a proxy that has a level.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proxy: Option<ProxyLevel>,
    /// An instance that reads through the OS cache says how that fares. One that bypasses it says nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub os_cache: Option<OsCacheUse>,
}

/// A server on the instance's host decides from this whether to take the OS cache's place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OsCacheUse {
    /// The blocks of the ranges that the instance reads more than once.
    pub data_blocks: u64,
    /// The OS cache could hold this many blocks now, for all the host's instances together.
    pub room_blocks: u64,
    /// The OS cache often lacks pages that it has held before.
    pub is_missing: bool,
    /// A running total of the blocks that its queries and its survey have read from the volume.
    pub volume_blocks: u64,
    /// The instance has read its data again, although that seemed to fit.
    pub is_rereading: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProxyLevel {
    pub blocks: u32,
    /// As [`mlcache_policy::Above::life`].
    pub life: Option<f64>,
    /// For each hint, the blocks that the level means to keep.
    pub allocated: Vec<u32>,
}

impl Report {
    pub fn decode(frame: Frame<'_>) -> Result<Self, ProtocolError> {
        let report: Self = frame.message()?;
        let skews = report.hints.iter().filter_map(|hint| hint.skew.as_ref());
        let skew_pairs = skews.map(|skew| skew.pairs().len()).max().unwrap_or(0);
        for (count, limit, what) in [
            (report.name.len(), MAX_NAME_BYTES, "bytes of name"),
            (report.hints.len(), MAX_HINTS, "hints"),
            (
                report
                    .proxy
                    .as_ref()
                    .map_or(0, |proxy| proxy.allocated.len()),
                MAX_HINTS,
                "allocations",
            ),
            (skew_pairs, MAX_SKEW_PAIRS, "pairs in a skew"),
        ] {
            if count > limit {
                return Err(frame.malformed(format!("{count} {what}; the limit is {limit}")));
            }
        }
        Ok(report)
    }
}

/// The reply to a [`Report`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    /// One for each hint, in the report's order.
    pub ranges: Vec<RangePlacement>,
    /// For the ranges that have no hint.
    pub others: Wants,
    /// The server's policy takes none, so a proxy need not pass its own evictions on.
    #[serde(default)]
    pub refuses_demotions: bool,
    /// A trace is being recorded, and the instance should send its events.
    #[serde(default)]
    pub tracing: bool,
    /// The nearest level has a pool that instances may read. The number is new for each that there is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<NonZeroU64>,
    /// No other level can have a page that the pool lacks, so there is no need to ask for it.
    #[serde(default)]
    pub pool_has_all: bool,
    /// The server is on the instance's host, which is short of memory, so the OS cache should not hold its pages too.
    #[serde(default)]
    pub replaces_os_cache: bool,
}

/// In blocks: what a level means to keep of a range for this instance, and what it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangePlacement {
    pub proxy_allocated: u32,
    pub proxy_cached: u32,
    pub server_allocated: u32,
    pub server_cached: u32,
    /// Another instance on the server reads the range too.
    pub shared: bool,
    pub wants: Wants,
    /// No level has any page of it.
    #[serde(default)]
    pub absent: bool,
}

/// The body of [`crate::Kind::Refused`] and [`crate::Kind::Fatal`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    pub reason: String,
}
