//! The reply to a read.

use mlcache_policy::{BlockId, Tag};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::{Frame, Kind, Page, ProtocolError};

/// The source and the tag.
pub const ANSWER_HEAD_BYTES: usize = 2;
/// The most eviction notices that follow the answers in one frame.
pub const MAX_DEPARTURES: usize = 256;

/// What became of one [`crate::ReadItem`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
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

/// The body of [`Kind::Pool`].
#[derive(Clone, Copy, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PoolInfo {
    /// In pages.
    pub capacity: U32,
    /// What a hit in it counts as.
    pub source: Source,
}

#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub source: Source,
    /// A fill of the page repeats it.
    pub tag: Tag,
    /// There exactly if the source is a hit.
    pub page: Option<&'a Page>,
}

impl<'a> Answer<'a> {
    pub fn hit(source: Source, tag: Tag, page: &'a Page) -> Self {
        let page = Some(page);
        Self { source, tag, page }
    }

    pub fn miss(source: Source, tag: Tag) -> Self {
        let page = None;
        Self { source, tag, page }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.source as u8, self.tag.0]);
        if let Some(page) = self.page {
            out.extend_from_slice(&page.0);
        }
    }
}

/// The answers in a body, in the order of the request's items.
#[derive(Clone, Default)]
pub struct Answers<'a> {
    answers: &'a [u8],
    departures: &'a [[u8; size_of::<BlockId>()]],
}

impl<'a> Answers<'a> {
    /// Checks that the frame is exactly `count` answers, and perhaps some notices.
    pub fn new(frame: Frame<'a>, count: usize) -> Result<Self, ProtocolError> {
        if frame.header.kind != Kind::Answers {
            return Err(ProtocolError::Unexpected(frame.header.kind));
        }
        let mut rest = Self {
            answers: frame.body,
            departures: &[],
        };
        let found = rest.by_ref().take(count).count();
        let (departures, spare) = rest.answers.as_chunks();
        if found != count || !spare.is_empty() || departures.len() > MAX_DEPARTURES {
            return Err(frame.malformed(format!("its body is not {count} answers")));
        }
        let answers = &frame.body[..frame.body.len() - rest.answers.len()];
        Ok(Self {
            answers,
            departures,
        })
    }

    /// Of the answers that are left, without the notices.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.answers
    }

    /// The blocks that the server has evicted, of those that a ULC client had put there.
    pub fn departures(&self) -> impl Iterator<Item = BlockId> + use<'a> {
        self.departures
            .iter()
            .map(|&id| BlockId(u64::from_le_bytes(id)))
    }

    /// Appends a notice to a body that has all its answers.
    pub fn write_departure(out: &mut Vec<u8>, block: BlockId) {
        out.extend(block.0.to_le_bytes());
    }
}

impl<'a> Iterator for Answers<'a> {
    type Item = Answer<'a>;

    fn next(&mut self) -> Option<Answer<'a>> {
        let (&[source, tag], rest) = self.answers.split_first_chunk::<ANSWER_HEAD_BYTES>()?;
        let (source, tag) = (Source::from_byte(source)?, Tag(tag));
        let (page, rest) = match source.is_hit() {
            true => Page::ref_from_prefix(rest)
                .map(|(page, rest)| (Some(page), rest))
                .ok()?,
            false => (None, rest),
        };
        self.answers = rest;
        Some(Answer { source, tag, page })
    }
}
