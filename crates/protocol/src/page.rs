//! Pages, their names and their digests.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

pub const PAGE_BYTES: usize = 8192;

/// So many consecutive blocks go to the same server, so that a scan's requests seldom have to be split.
pub const EXTENT_BLOCKS: u32 = 128;

/// Where `pd_checksum` is. PostgreSQL sets it on the way to disk, not in the buffer.
const CHECKSUM: usize = 8;

#[derive(Clone, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(transparent)]
pub struct Page(pub [u8; PAGE_BYTES]);

impl Page {
    pub const ZEROS: Self = Self([0; PAGE_BYTES]);

    pub fn checksum(&self) -> [u8; 2] {
        [self.0[CHECKSUM], self.0[CHECKSUM + 1]]
    }

    pub fn set_checksum(&mut self, checksum: [u8; 2]) {
        self.0[CHECKSUM..CHECKSUM + 2].copy_from_slice(&checksum);
    }

    /// Leaves the page as it was. It is `mut` because zeroing the checksum in place lets BLAKE3
    /// take the page in one piece, and so hash its eight chunks in parallel.
    pub fn digest(&mut self) -> Digest {
        let checksum = self.checksum();
        self.set_checksum([0; 2]);
        let digest = self.digest_as_it_is();
        self.set_checksum(checksum);
        digest
    }

    /// The same. It makes the copy only of a page that has a checksum.
    pub fn digest_of_copy(&self) -> Digest {
        match self.checksum() {
            [0, 0] => self.digest_as_it_is(),
            _ => self.clone().digest(),
        }
    }

    fn digest_as_it_is(&self) -> Digest {
        let hash = blake3::hash(&self.0);
        Digest(std::array::from_fn(|byte| hash.as_bytes()[byte]))
    }
}

/// BLAKE3 of a page with its checksum zeroed, cut to 128 bits.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned,
)]
#[repr(transparent)]
pub struct Digest(pub [u8; 16]);

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    zerocopy::FromZeros,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[repr(u8)]
pub enum Fork {
    Main = 0,
    FreeSpace = 1,
    Visibility = 2,
    Init = 3,
}

/// Which of its relation's ranges a page is in.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    zerocopy::FromZeros,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub enum Part {
    /// A heap, a B-tree's leaves, or the whole of another kind of index.
    Main = 0,
    /// A B-tree's metapage and its levels above the leaves.
    Inner = 1,
    /// The forks other than the main one.
    Maps = 2,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Main, Self::Inner, Self::Maps];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Main => "main",
            Self::Inner => "inner",
            Self::Maps => "maps",
        }
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        Self::try_read_from_bytes(&[byte]).ok()
    }
}

/// A table's or index's storage within one cluster. Shared catalogs have database 0.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, FromBytes,
)]
pub struct RelationName {
    pub database: u32,
    pub relfilenode: u32,
}

/// Replicas and clones of one cluster have one system identifier, and so name the same ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RangeName {
    pub system: u64,
    pub relation: RelationName,
    pub part: Part,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    zerocopy::FromZeros,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[repr(C)]
pub struct PageName {
    system: U64,
    database: U32,
    relfilenode: U32,
    block: U32,
    pub fork: Fork,
    pub part: Part,
}

impl PageName {
    pub fn new(range: RangeName, fork: Fork, block: u32) -> Self {
        Self {
            system: range.system.into(),
            database: range.relation.database.into(),
            relfilenode: range.relation.relfilenode.into(),
            block: block.into(),
            fork,
            part: range.part,
        }
    }

    pub fn block(&self) -> u32 {
        self.block.get()
    }

    /// The same for the pages of one extent. Every build must agree on it, so it is FNV-1a.
    pub fn extent(&self) -> u64 {
        let (block, part) = ((self.block() / EXTENT_BLOCKS).into(), Part::Main);
        let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        Self {
            block,
            part,
            ..*self
        }
        .as_bytes()
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, step)
    }

    pub fn range(&self) -> RangeName {
        RangeName {
            system: self.system.get(),
            relation: RelationName {
                database: self.database.get(),
                relfilenode: self.relfilenode.get(),
            },
            part: self.part,
        }
    }
}
