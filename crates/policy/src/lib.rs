//! Replacement policies for one level of a cache hierarchy.
//!
//! A policy is pure: requests in, decisions out. It has no I/O, no clock and no page bytes, and
//! tells its caller which [`Slot`] a block occupies. [`Hierarchy`] stacks any number of levels.

#![forbid(unsafe_code)]

mod books;
mod bounds;
mod clic;
mod clock_pg;
mod demote;
mod gain;
mod global_mq;
mod hierarchy;
mod hint;
mod inclusive;
mod karma;
mod lru_sp;
mod mc2;
mod mc2_plus;
mod name;
mod placement;
mod policy;
mod promote;
mod request;
mod seat;
mod tq;
mod ulc;

pub use bounds::Bounds;
pub use clic::ClicOptions;
pub use gain::{Subrange, subranges};
pub use hierarchy::{Counts, Hierarchy, LevelCounts, Plan, Tally};
pub use hint::{Hint, Pattern, Skew, SkewError};
pub use name::{PolicyName, UnknownPolicy};
pub use placement::{PartitionSummary, Placement, RangePlacement, Replacement, Wants};
pub use policy::{Above, Departure, Evicted, Lookup, Policy, Removal, Stored, Tags};
pub use request::{Arrival, BlockId, ClientId, RangeId, ReadMode, Request, Slot, Tag, WriteCause};
pub use seat::Seat;
