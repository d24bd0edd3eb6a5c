//! The header that starts every frame, and the bounds that it enforces.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::{
    ANSWER_HEAD_BYTES, MAX_DEPARTURES, MAX_EVENTS, MAX_NOTES, MAX_PAGES, MAX_WRITES, PAGE_BYTES,
    PoolInfo, ReadItem, StoreItem, TraceItem, WriteItem,
};

pub const VERSION: u8 = 2;
pub const HEADER_BYTES: usize = size_of::<RawHeader>();
pub const MAX_BODY_BYTES: usize = 2 << 20;
pub const MAX_TOKEN_BYTES: usize = 1024;
const MAX_NOTICE_BYTES: usize = 4096;
const MAGIC: [u8; 2] = *b"ML";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("this is not the mlcache protocol")]
    Magic,
    #[error("protocol version {0} is not supported; this build speaks version {VERSION}")]
    Version(u8),
    #[error("unknown frame kind {0}")]
    UnknownKind(u8),
    #[error("a {kind:?} frame of {bytes} bytes is over its limit of {limit}")]
    Oversized {
        kind: Kind,
        bytes: usize,
        limit: usize,
    },
    #[error("malformed {0:?} frame: {1}")]
    Malformed(Kind, String),
    #[error("a {0:?} frame was not expected here")]
    Unexpected(Kind),
    #[error("this connection is no longer allowed: the server's tokens have changed")]
    Revoked,
}

/// Tells the instances on one connection apart. It stays the same when an instance restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct InstanceId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum Kind {
    Ping = 0x01,
    Read = 0x02,
    Store = 0x03,
    Written = 0x04,
    Report = 0x05,
    GetStatus = 0x06,
    Traced = 0x07,
    GetTrace = 0x08,
    /// Its body is a token.
    Hello = 0x09,
    /// Reads that the instance has made without asking.
    Noted = 0x0a,
    GetPool = 0x0b,
    Pong = 0x81,
    Answers = 0x82,
    Placement = 0x85,
    Status = 0x86,
    Trace = 0x88,
    /// It comes with a file descriptor, or is empty.
    Pool = 0x8b,
    /// The request could not be served; the connection stays open.
    Refused = 0xfe,
    /// The sender closes the connection after this frame.
    Fatal = 0xff,
}

impl Kind {
    fn body_limit(self) -> usize {
        match self {
            Self::Ping | Self::Pong | Self::GetStatus | Self::GetPool => 0,
            Self::Pool => size_of::<PoolInfo>(),
            Self::Noted => MAX_NOTES * size_of::<ReadItem>(),
            Self::Hello => MAX_TOKEN_BYTES,
            Self::Read => MAX_PAGES * size_of::<ReadItem>(),
            Self::Store => MAX_PAGES * size_of::<StoreItem>(),
            Self::Written => MAX_WRITES * size_of::<WriteItem>(),
            Self::Answers => {
                MAX_PAGES * (ANSWER_HEAD_BYTES + PAGE_BYTES) + MAX_DEPARTURES * size_of::<u64>()
            }
            Self::Traced => MAX_EVENTS * size_of::<TraceItem>(),
            // A count, and then frames of which the largest is a Report.
            Self::Trace => size_of::<u64>() + HEADER_BYTES + MAX_BODY_BYTES,
            Self::Report | Self::Placement | Self::Status => MAX_BODY_BYTES,
            Self::GetTrace | Self::Refused | Self::Fatal => MAX_NOTICE_BYTES,
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 2],
    version: u8,
    kind: u8,
    body_bytes: U32,
    request: U64,
    instance: U64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    /// Chosen by whoever asks, and repeated in the reply.
    pub request: u64,
    pub instance: InstanceId,
}

impl Header {
    /// Returns the header and the size of its body, which is within the kind's limit.
    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<(Self, usize), ProtocolError> {
        let raw: RawHeader = zerocopy::transmute!(*bytes);
        if raw.magic != MAGIC {
            return Err(ProtocolError::Magic);
        }
        if raw.version != VERSION {
            return Err(ProtocolError::Version(raw.version));
        }
        let kind = Kind::try_read_from_bytes(&[raw.kind]).ok();
        let kind = kind.ok_or(ProtocolError::UnknownKind(raw.kind))?;
        let (bytes, limit) = (raw.body_bytes.get() as usize, kind.body_limit());
        if bytes > limit {
            return Err(ProtocolError::Oversized { kind, bytes, limit });
        }
        let header = Self {
            kind,
            request: raw.request.get(),
            instance: InstanceId(raw.instance.get()),
        };
        Ok((header, bytes))
    }

    pub fn encode(self, body_bytes: usize) -> [u8; HEADER_BYTES] {
        zerocopy::transmute!(RawHeader {
            magic: MAGIC,
            version: VERSION,
            kind: self.kind as u8,
            body_bytes: U32::new(body_bytes as u32),
            request: self.request.into(),
            instance: self.instance.0.into(),
        })
    }

    pub fn reply(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// Appends a frame whose body `fill` appends.
    pub fn write_with(self, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        let body = start + HEADER_BYTES;
        out.resize(body, 0);
        fill(out);
        let header = self.encode(out.len() - body);
        out[start..body].copy_from_slice(&header);
    }

    pub fn write(self, out: &mut Vec<u8>, body: &[u8]) {
        self.write_with(out, |out| out.extend_from_slice(body));
    }

    /// Appends a frame with a control message.
    pub fn write_message(self, out: &mut Vec<u8>, message: &impl Serialize) {
        self.write_with(out, |out| write_message(out, message));
    }
}

/// Appends a control message as a body.
pub fn write_message(out: &mut Vec<u8>, message: &impl Serialize) {
    ciborium::into_writer(message, out).expect("plain data always serialises to memory");
}

#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub header: Header,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The body as one or more [`ReadItem`]s, [`StoreItem`]s, [`WriteItem`]s or [`TraceItem`]s.
    pub fn items<T: TryFromBytes + Immutable>(&self) -> Result<&'a [T], ProtocolError> {
        let items = <[T]>::try_ref_from_bytes(self.body).ok();
        items.filter(|items| !items.is_empty()).ok_or_else(|| {
            let size = size_of::<T>();
            self.malformed(format!("its body is not valid items of {size} bytes each"))
        })
    }

    pub fn message<T: DeserializeOwned>(&self) -> Result<T, ProtocolError> {
        ciborium::from_reader(self.body).map_err(|error| self.malformed(error.to_string()))
    }

    pub fn malformed(&self, why: impl Into<String>) -> ProtocolError {
        // A decoder's complaint may quote the input, and must still fit in a notice.
        let why = why.into().chars().take(MAX_NOTICE_BYTES / 8).collect();
        ProtocolError::Malformed(self.header.kind, why)
    }
}
