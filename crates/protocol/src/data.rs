//! The bodies that name and carry pages. Their layouts are fixed, and they are read in place.

use mlcache_policy::{Arrival, ReadMode};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

use crate::{Digest, Frame, Kind, Page, PageName, ProtocolError};

/// The most pages that one frame asks for or carries.
pub const MAX_PAGES: usize = 64;
/// The most writes that one frame tells of.
pub const MAX_WRITES: usize = 1024;

/// One version of one page.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct PageRequest {
    pub name: PageName,
    pub digest: Digest,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct ReadItem {
    pub page: PageRequest,
    save: bool,
    pub scan: bool,
}

impl ReadItem {
    pub fn new(page: PageRequest, mode: ReadMode, scan: bool) -> Self {
        let save = mode == ReadMode::ReadSave;
        Self { page, save, scan }
    }

    pub fn mode(&self) -> ReadMode {
        if self.save {
            ReadMode::ReadSave
        } else {
            ReadMode::Read
        }
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(u8)]
enum RawArrival {
    Demote = 0,
    AfterRead = 1,
    AfterReadSave = 2,
}

/// Says which page follows, and why it is offered.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct Offer {
    pub page: PageRequest,
    arrival: RawArrival,
    pub scan: bool,
}

impl Offer {
    pub fn new(page: PageRequest, arrival: Arrival, scan: bool) -> Self {
        let arrival = match arrival {
            Arrival::Demote => RawArrival::Demote,
            Arrival::Fill(ReadMode::Read) => RawArrival::AfterRead,
            Arrival::Fill(ReadMode::ReadSave) => RawArrival::AfterReadSave,
        };
        Self {
            page,
            arrival,
            scan,
        }
    }

    pub fn arrival(&self) -> Arrival {
        match self.arrival {
            RawArrival::Demote => Arrival::Demote,
            RawArrival::AfterRead => Arrival::Fill(ReadMode::Read),
            RawArrival::AfterReadSave => Arrival::Fill(ReadMode::ReadSave),
        }
    }

    /// Appends a [`StoreItem`] to a body.
    pub fn write(&self, out: &mut Vec<u8>, bytes: &Page) {
        out.extend_from_slice(self.as_bytes());
        out.extend_from_slice(&bytes.0);
    }
}

#[derive(Clone, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct StoreItem {
    pub offer: Offer,
    pub bytes: Page,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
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

/// The instance has overwritten `old`, and will not ask for that version again.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct WriteItem {
    pub old: PageRequest,
    pub cause: WriteCause,
}

/// What became of one [`ReadItem`]. A hit's byte is followed by the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum Source {
    Miss = 0,
    /// A miss, and some level would like the page as a fill.
    Wanted = 1,
    /// A miss, because the server could not be asked.
    Unavailable = 2,
    Proxy = 3,
    Server = 4,
}

impl Source {
    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::try_read_from_bytes(&[byte]).ok()
    }

    pub fn is_hit(self) -> bool {
        matches!(self, Self::Proxy | Self::Server)
    }
}

#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub source: Source,
    /// There exactly if the source is a hit.
    pub page: Option<&'a Page>,
}

impl<'a> Answer<'a> {
    pub fn hit(source: Source, page: &'a Page) -> Self {
        let page = Some(page);
        Self { source, page }
    }

    pub fn miss(source: Source) -> Self {
        Self { source, page: None }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(self.source as u8);
        if let Some(page) = self.page {
            out.extend_from_slice(&page.0);
        }
    }
}

/// The answers in a body, in the order of the request's items.
#[derive(Clone, Default)]
pub struct Answers<'a>(&'a [u8]);

impl<'a> Answers<'a> {
    /// Checks that the frame is exactly `count` answers.
    pub fn new(frame: Frame<'a>, count: usize) -> Result<Self, ProtocolError> {
        if frame.header.kind != Kind::Answers {
            return Err(ProtocolError::Unexpected(frame.header.kind));
        }
        let mut rest = Self(frame.body);
        if rest.by_ref().count() != count || !rest.0.is_empty() {
            return Err(frame.malformed(format!("its body is not {count} answers")));
        }
        Ok(Self(frame.body))
    }
}

impl<'a> Iterator for Answers<'a> {
    type Item = Answer<'a>;

    fn next(&mut self) -> Option<Answer<'a>> {
        let (&byte, rest) = self.0.split_first()?;
        let source = Source::from_byte(byte)?;
        let (page, rest) = match source.is_hit() {
            true => Page::ref_from_prefix(rest)
                .map(|(page, rest)| (Some(page), rest))
                .ok()?,
            false => (None, rest),
        };
        self.0 = rest;
        Some(Answer { source, page })
    }
}
