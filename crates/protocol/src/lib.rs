//! The frames that instances, proxies and servers exchange, as `docs/protocol.md` specifies them.
//! There are no sockets here: encoders append to a buffer, and decoders borrow from one.

#![forbid(unsafe_code)]

mod answers;
mod control;
mod counters;
mod data;
mod frame;
mod page;
mod status;
mod trace;

pub use answers::{ANSWER_HEAD_BYTES, Answer, Answers, MAX_DEPARTURES, PoolInfo, Source};
pub use control::{
    MAX_HINTS, MAX_INSTANCES, MAX_LISTED_PARTITIONS, MAX_NAME_BYTES, MAX_SKEW_PAIRS, Notice,
    OsCacheUse, Placement, ProxyLevel, RangePlacement, Report,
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
pub use page::{
    Digest, EXTENT_BLOCKS, Fork, PAGE_BYTES, Page, PageName, Part, RangeName, RelationName,
};
pub use status::{
    CachedRange, InstanceStatus, LowerStatus, PartitionStatus, Prediction, ServerStatus, Status,
    Totals,
};
pub use trace::{Happening, MAX_EVENTS, MAX_LISTED_SLOTS, TraceBatch, TraceItem, TraceRequest};
