//! The frames that instances, proxies and servers exchange, as `docs/protocol.md` specifies them.
//! There are no sockets here: encoders append to a buffer, and decoders borrow from one.

#![forbid(unsafe_code)]

mod control;
mod counters;
mod data;
mod frame;
mod page;

pub use control::{
    InstanceStatus, MAX_HINTS, MAX_INSTANCES, MAX_LISTED_PARTITIONS, MAX_NAME_BYTES,
    MAX_SKEW_PAIRS, Notice, PartitionStatus, Placement, RangePlacement, Report, Status,
};
pub use counters::Counters;
pub use data::{
    Answer, Answers, MAX_PAGES, MAX_WRITES, Offer, PageRequest, ReadItem, Source, StoreItem,
    WriteCause, WriteItem,
};
pub use frame::{
    Frame, HEADER_BYTES, Header, InstanceId, Kind, MAX_BODY_BYTES, ProtocolError, VERSION,
    write_message,
};
pub use page::{Digest, Fork, PAGE_BYTES, Page, PageName, Part, RangeName, RelationName};
