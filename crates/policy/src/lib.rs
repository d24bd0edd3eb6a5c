//! Replacement policies for one level of a cache hierarchy.
//!
//! A policy is pure: requests in, decisions out. It has no I/O, no clock and no page bytes, and
//! tells its caller which [`Slot`] a block occupies. [`Hierarchy`] stacks any number of levels.

#![forbid(unsafe_code)]

mod demote;
mod directory;
mod gain;
mod ghosts;
mod hierarchy;
mod hint;
mod inclusive;
mod list;
mod mc2;
mod name;
mod policy;
mod queues;
mod residents;

pub use gain::{Subrange, subranges};
pub use hierarchy::Hierarchy;
pub use hint::{Hint, Pattern, Skew, SkewError};
pub use name::{PolicyName, UnknownPolicy};
pub use policy::{
    Arrival, BlockId, ClientId, Evicted, Lookup, PartitionSummary, Placement, Policy, RangeId,
    RangePlacement, ReadMode, Replacement, Request, Slot, Stored, Wants,
};
