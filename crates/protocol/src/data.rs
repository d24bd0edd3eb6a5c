//! The bodies that name and carry pages. Their layouts are fixed, and they are read in place.

use mlcache_policy::{Arrival, ReadMode, Tag, WriteCause};
use zerocopy::{FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Digest, Page, PageName};

/// The most pages that one frame asks for or carries.
pub const MAX_PAGES: usize = 64;
/// The most writes that one frame tells of.
pub const MAX_WRITES: usize = 1024;
/// The most reads that one frame tells of.
pub const MAX_NOTES: usize = 1024;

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
    pub tag: Tag,
}

impl ReadItem {
    pub fn new(page: PageRequest, mode: ReadMode, scan: bool) -> Self {
        let save = mode == ReadMode::ReadSave;
        Self {
            page,
            save,
            scan,
            tag: Tag::NONE,
        }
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
    WrittenForEviction = 8,
    WrittenByBackgroundWriter = 9,
    WrittenByCheckpoint = 10,
    WrittenInBulk = 11,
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
    pub tag: Tag,
}

impl Offer {
    pub fn new(page: PageRequest, arrival: Arrival, scan: bool) -> Self {
        let arrival = match arrival {
            Arrival::Demote => RawArrival::Demote,
            Arrival::Fill(ReadMode::Read) => RawArrival::AfterRead,
            Arrival::Fill(ReadMode::ReadSave) => RawArrival::AfterReadSave,
            Arrival::Write(WriteCause::Eviction) => RawArrival::WrittenForEviction,
            Arrival::Write(WriteCause::BackgroundWriter) => RawArrival::WrittenByBackgroundWriter,
            Arrival::Write(WriteCause::Checkpoint) => RawArrival::WrittenByCheckpoint,
            Arrival::Write(WriteCause::Bulk) => RawArrival::WrittenInBulk,
        };
        Self {
            page,
            arrival,
            scan,
            tag: Tag::NONE,
        }
    }

    pub fn demotion(page: PageRequest) -> Self {
        Self::new(page, Arrival::Demote, false)
    }

    pub fn tagged(self, tag: Tag) -> Self {
        Self { tag, ..self }
    }

    pub fn arrival(&self) -> Arrival {
        match self.arrival {
            RawArrival::Demote => Arrival::Demote,
            RawArrival::AfterRead => Arrival::Fill(ReadMode::Read),
            RawArrival::AfterReadSave => Arrival::Fill(ReadMode::ReadSave),
            RawArrival::WrittenForEviction => Arrival::Write(WriteCause::Eviction),
            RawArrival::WrittenByBackgroundWriter => Arrival::Write(WriteCause::BackgroundWriter),
            RawArrival::WrittenByCheckpoint => Arrival::Write(WriteCause::Checkpoint),
            RawArrival::WrittenInBulk => Arrival::Write(WriteCause::Bulk),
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

/// The instance has overwritten `old`, and will not ask for that version again.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromZeros, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(C)]
pub struct WriteItem {
    pub old: PageRequest,
    pub cause: WriteCause,
}
