//! What a trace tells.

use mlcache_policy::{BlockId, ClientId, Hint, RangeId, Request, WriteCause};
use serde::{Deserialize, Serialize};

use crate::Error;

/// What became of a read when it was recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The instance had no digest of the page, so no policy could have served it.
    Unasked,
    Miss,
    Proxy,
    Server,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hints<R = RangeId> {
    /// The size of `shared_buffers`, in blocks.
    #[serde(default)]
    pub buffers: u32,
    pub hints: Vec<Hint<R>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Read(Request, Option<Outcome>),
    /// The block left `shared_buffers`, and could be demoted.
    Evict(Request),
    Write(Request, WriteCause),
    /// This version of the block will not be read again by its client.
    Overwritten(Request),
    /// The server had the block when the recording began.
    Resident(Request),
    Hints(ClientId, Box<Hints>),
    Leave(ClientId),
}

impl Event {
    /// A read of a trace that tells nothing but blocks, which all count as one range.
    pub fn plain_read(block: u64, client: ClientId) -> Self {
        Self::Read(Request::new(BlockId(block), client, RangeId(0)), None)
    }

    pub fn client(&self) -> ClientId {
        match self {
            Self::Read(request, _)
            | Self::Evict(request)
            | Self::Write(request, _)
            | Self::Overwritten(request)
            | Self::Resident(request) => request.client,
            Self::Hints(client, _) | Self::Leave(client) => *client,
        }
    }

    /// The same event of another client, with its block and ranges renamed by an exclusive or.
    pub fn moved(mut self, to: ClientId, mask: u64) -> Self {
        match &mut self {
            Self::Read(request, _)
            | Self::Evict(request)
            | Self::Write(request, _)
            | Self::Overwritten(request)
            | Self::Resident(request) => {
                request.client = to;
                request.block.0 ^= mask;
                request.range.0 ^= mask;
            }
            Self::Hints(client, hints) => {
                *client = to;
                hints.hints.iter_mut().for_each(|hint| hint.range.0 ^= mask);
            }
            Self::Leave(client) => *client = to,
        }
        self
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub policy: String,
    pub blocks: u32,
}

/// What is known of a trace. The clients and the notes grow as it is read.
#[derive(Clone, Debug, Default)]
pub struct About {
    /// Its name and its format, for people.
    pub title: String,
    /// There for a recording, whose reads are those that missed `shared_buffers`.
    pub server: Option<Server>,
    pub has_hints: bool,
    /// Its block ids are [`BlockId::versioned`].
    pub has_versions: bool,
    pub may_have_several_clients: bool,
    /// Names, by id.
    pub clients: Vec<String>,
    /// What a user should know before trusting the results.
    pub notes: Vec<String>,
}

/// In any one unit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub done: u64,
    /// 0 if it is not known.
    pub total: u64,
}

pub trait Source {
    /// `None` at the end.
    fn next(&mut self) -> Result<Option<Event>, Error>;

    /// Appends events until the batch has `most`, or the trace ends.
    fn fill(&mut self, batch: &mut Vec<Event>, most: usize) -> Result<(), Error> {
        while batch.len() < most
            && let Some(event) = self.next()?
        {
            batch.push(event);
        }
        Ok(())
    }

    fn about(&self) -> About;

    fn progress(&self) -> Progress;
}
