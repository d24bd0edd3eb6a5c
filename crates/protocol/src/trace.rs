//! What instances send while a trace is recorded, and how the recorder fetches it from the server.

use serde::{Deserialize, Serialize};
use zerocopy::{FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{
    Digest, Frame, HEADER_BYTES, Header, PageName, PageRequest, ProtocolError, WriteCause,
};

/// The most events that one frame tells of.
pub const MAX_EVENTS: usize = 4096;
/// The most of the server's slots whose pages one reply lists.
pub const MAX_LISTED_SLOTS: u32 = 16_384;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(u8)]
pub enum Happening {
    /// A read for which the instance had no digest, so that it could not ask.
    ReadUnasked = 0,
    ReadMissed = 1,
    ReadFromProxy = 2,
    ReadFromServer = 3,
    /// A page left `shared_buffers`, and some policy might want it demoted.
    Evicted = 4,
    Overwritten = 5,
    /// The server had the page when the recording began.
    Resident = 6,
    WrittenForEviction = 8,
    WrittenByBackgroundWriter = 9,
    WrittenByCheckpoint = 10,
    WrittenInBulk = 11,
}

impl From<WriteCause> for Happening {
    fn from(cause: WriteCause) -> Self {
        match cause {
            WriteCause::Eviction => Self::WrittenForEviction,
            WriteCause::BackgroundWriter => Self::WrittenByBackgroundWriter,
            WriteCause::Checkpoint => Self::WrittenByCheckpoint,
            WriteCause::Bulk => Self::WrittenInBulk,
        }
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct TraceItem {
    pub name: PageName,
    /// The start of the digest. All of it would let the recorder fetch the page.
    pub version: [u8; 3],
    pub happening: Happening,
    pub scan: bool,
}

impl TraceItem {
    pub fn new(page: PageRequest, happening: Happening, scan: bool) -> Self {
        let Digest([a, b, c, ..]) = page.digest;
        Self {
            name: page.name,
            version: [a, b, c],
            happening,
            scan,
        }
    }
}

/// Starts a recording, or keeps it going, and asks for what has been recorded since the last time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceRequest {
    /// Chosen by the recorder. The server has one at a time.
    pub recorder: u64,
    /// Asks instead for the pages in [`MAX_LISTED_SLOTS`] of the server's slots, from this one on.
    #[serde(default)]
    pub first_slot: Option<u32>,
    /// This is the recorder's first request. Any other is refused if the recording has lapsed.
    #[serde(default)]
    pub start: bool,
    /// This is the recorder's last request.
    #[serde(default)]
    pub stop: bool,
}

/// The body of [`crate::Kind::Trace`].
pub struct TraceBatch<'a> {
    /// Events that the server has had no room for since the recording began.
    pub lost_events: u64,
    /// Traced and Report frames, in the order in which the server got them.
    pub frames: Vec<Frame<'a>>,
}

impl<'a> TraceBatch<'a> {
    pub fn decode(frame: Frame<'a>) -> Result<Self, ProtocolError> {
        let cut = || frame.malformed("its body is not a count and whole frames");
        let (lost, mut rest) = frame.body.split_first_chunk().ok_or_else(cut)?;
        let mut frames = Vec::new();
        while !rest.is_empty() {
            let (head, after) = rest.split_first_chunk::<HEADER_BYTES>().ok_or_else(cut)?;
            let (header, bytes) = Header::decode(head)?;
            let (body, after) = after.split_at_checked(bytes).ok_or_else(cut)?;
            frames.push(Frame { header, body });
            rest = after;
        }
        let lost_events = u64::from_le_bytes(*lost);
        Ok(Self {
            lost_events,
            frames,
        })
    }
}
