//! What a cache level asks of its policy, and what the policy answers.

use serde::{Deserialize, Serialize};

use crate::hierarchy::{Stage, Step};
use crate::{
    Arrival, BlockId, Bounds, ClientId, Hint, PartitionSummary, Placement, ReadMode, Request, Slot,
    Tag,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Hit(Slot),
    /// If `wanted`, the caller should offer the block as a [`Arrival::Fill`] once it has it.
    Miss {
        wanted: bool,
    },
    /// A miss that is wanted for a moment only, and will not be demoted.
    Transient,
}

impl Lookup {
    pub fn is_wanted(self) -> bool {
        matches!(self, Self::Miss { wanted: true } | Self::Transient)
    }

    /// How to ask the next level, after a read of this `mode` has missed.
    pub fn mode_below(self, mode: ReadMode) -> ReadMode {
        match self {
            Self::Miss { wanted: true } => ReadMode::Read,
            _ => mode,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    Refused,
    /// The level has the block already.
    Present,
    /// The block now owns `slot`. `demote` is the slot's last block, if a level below that takes
    /// demotions should get it.
    Placed {
        slot: Slot,
        demote: Option<Evicted>,
    },
}

/// The request that demotes an evicted block.
pub type Evicted = Request;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tags {
    /// For the request, if it goes on to the next level.
    pub down: Tag,
    /// For a read's answer, which carries the greatest of its levels' tags.
    pub up: Tag,
}

/// A level has evicted a block that a level above had put there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Departure {
    pub block: BlockId,
    /// The level's number.
    pub from: u8,
    /// The block went to the next level.
    pub demoted: bool,
}

/// A level that shrinks has evicted the block in `victim`, and has moved the one in its `last` slot there.
/// The two may be the same slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal {
    pub victim: Slot,
    pub last: Slot,
}

/// The caches between a client and a level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Above {
    /// In all of them.
    pub blocks: u32,
    /// How long an unused block stays in the nearest, in reads of the client that it passes down.
    pub life: Option<f64>,
}

impl Above {
    /// Each read that leaves PostgreSQL takes a buffer, so an unused one lasts about one round.
    pub fn shared_buffers(blocks: u32) -> Self {
        let life = (blocks > 0).then_some(blocks.into());
        Self { blocks, life }
    }
}

/// The management of one cache level.
///
/// The policy promises that a block keeps its slot until [`Stored::Placed`] gives that slot to
/// another block or [`Policy::resize`] moves it, and that `read`, `store` and `retire` take amortised logarithmic time at most.
/// The caller promises to put the block's bytes in the slot before its next call.
pub trait Policy: Send {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup;

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored;

    /// The client has overwritten this version of the block and will not ask for it again.
    fn retire(&mut self, request: Request);

    /// For [`crate::Hierarchy::access_all`]. No policy overrides it: it is here to be compiled for each.
    fn serve(&mut self, steps: &[Step], mut stage: Stage<'_>) {
        stage.run(self, steps);
    }

    /// Whether the block that was just stored is kept for a moment only, as after [`Lookup::Transient`].
    fn is_transient(&self, _request: Request) -> bool {
        false
    }

    /// The tags for the request that was just read or stored.
    fn tags(&self, request: Request) -> Tags {
        Tags {
            down: request.tag,
            up: Tag::NONE,
        }
    }

    /// Whether the block in an occupied slot is known to be overwritten, and of use to nobody.
    fn is_dead(&self, _slot: Slot) -> bool {
        false
    }

    /// Takes the next notice that should ride on an answer to the client.
    fn next_departure(&mut self, _client: ClientId) -> Option<Departure> {
        None
    }

    /// A notice from a level below.
    fn departed(&mut self, _departure: Departure) {}

    /// Replaces the client's hints. No block moves or leaves until space is needed.
    fn set_hints(&mut self, _client: ClientId, _hints: &[Hint]) {}

    fn set_above(&mut self, _client: ClientId, _above: Above) {}

    /// Only a policy that [`crate::PolicyName::keeps_bounds`] heeds them. No block leaves until space is needed.
    fn set_bounds(&mut self, _client: ClientId, _bounds: Bounds) {}

    /// Only a policy that [`crate::PolicyName::resizes`] heeds it. `removed` hears of each block that has to go.
    fn resize(&mut self, _capacity: u32, _removed: &mut dyn FnMut(Removal)) {}

    /// This level's [`Above::life`], if it keeps track.
    fn life(&self, _client: ClientId) -> Option<f64> {
        None
    }

    /// The client is gone. Its blocks stay until space is needed, and its id may be used again.
    fn leave(&mut self, _client: ClientId) {}

    fn placement(&self, client: ClientId) -> Placement;

    fn partitions(&self) -> Vec<PartitionSummary>;

    /// Blocks in the level.
    fn occupied(&self) -> u32;

    /// Recounts all the bookkeeping, and names the first thing that is wrong with it.
    fn validate(&self) -> Result<(), String>;
}
