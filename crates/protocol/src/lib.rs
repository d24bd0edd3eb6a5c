//! The frames that instances, proxies and servers exchange, as `docs/protocol.md` specifies them.
//! There are no sockets here: encoders append to a buffer, and decoders borrow from one.

#![forbid(unsafe_code)]

mod answers;
mod control;
mod counters;
mod data;
mod frame;
mod page;
mod trace;

pub use answers::{ANSWER_HEAD_BYTES, Answer, Answers, MAX_DEPARTURES, PoolInfo, Source};
pub use control::{
    CachedRange, InstanceStatus, MAX_HINTS, MAX_INSTANCES, MAX_LISTED_PARTITIONS, MAX_NAME_BYTES,
    MAX_SKEW_PAIRS, Notice, PartitionStatus, Placement, ProxyLevel, RangePlacement, Report, Status,
};
pub use counters::Counters;
pub use data::{
    MAX_NOTES, MAX_PAGES, MAX_WRITES, Offer, PageRequest, ReadItem, StoreItem, WriteItem,
};
pub use frame::{
    Frame, HEADER_BYTES, Header, InstanceId, Kind, MAX_BODY_BYTES, MAX_TOKEN_BYTES, ProtocolError,
    VERSION, write_message,
};
pub use mlcache_policy::WriteCause;
pub use page::{Digest, Fork, PAGE_BYTES, Page, PageName, Part, RangeName, RelationName};
pub use trace::{Happening, MAX_EVENTS, MAX_LISTED_SLOTS, TraceBatch, TraceItem, TraceRequest};
