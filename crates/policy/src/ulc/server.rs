//! A lower level: gLRU, a stack of the blocks that clients asked it to keep (section 3.1.2).
//!
//! A request without a tag comes from no ULC client, and is served as under `demote`.

use std::collections::VecDeque;

use super::OUT;
use crate::books::{PerSlot, grown, summaries};
use crate::demote::Demote;
use crate::{
    Arrival, BlockId, ClientId, Departure, Lookup, Policy, ReadMode, Request, Seat, Stored, Tag,
    Tags, Wants,
};

/// Older notices are dropped: a later one tells the client of them too.
const MOST_NOTICES: usize = 256;

pub struct Server {
    seat: Seat,
    stack: Demote,
    /// The client that last asked for the block to be kept.
    owners: PerSlot<ClientId>,
    /// By client.
    notices: Vec<VecDeque<BlockId>>,
    keeps_last_request: bool,
}

impl Server {
    pub fn new(seat: Seat) -> Self {
        Self {
            seat,
            // The notices are about the blocks that it would demote.
            stack: Demote::new(Seat {
                may_demote: true,
                ..seat
            }),
            owners: PerSlot::new(seat),
            notices: Vec::new(),
            keeps_last_request: false,
        }
    }

    fn is_meant_for_here(&self, tag: Tag, mode: ReadMode) -> bool {
        match tag {
            Tag::NONE => mode == ReadMode::ReadSave,
            OUT => self.stack.has_room(),
            Tag(level) => level == self.seat.level,
        }
    }
}

impl Policy for Server {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let found = self.stack.residents.directory.find(request.block);
        // Another client may have put the block higher than this one would.
        let is_higher = found.is_some() && request.tag > Tag(self.seat.level);
        self.keeps_last_request = is_higher || self.is_meant_for_here(request.tag, mode);
        if let Some(slot) = found.filter(|_| self.keeps_last_request) {
            self.owners[slot] = request.client;
        }
        let is_anothers = found.is_some_and(|slot| self.owners[slot] != request.client);
        match self.keeps_last_request || is_anothers && request.tag != Tag::NONE {
            true => self.stack.read(request, ReadMode::ReadSave),
            false => self.stack.read(request, ReadMode::Read),
        }
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        self.keeps_last_request = match arrival {
            Arrival::Demote => true,
            Arrival::Fill(mode) => self.is_meant_for_here(request.tag, mode),
            Arrival::Write(_) => false,
        };
        if !self.keeps_last_request {
            return Stored::Refused;
        }
        let mut stored = self.stack.store(request, Arrival::Demote);
        if let Stored::Placed {
            slot,
            demote: Some(victim),
        } = &mut stored
        {
            victim.client = self.owners[*slot];
            let notices = grown(&mut self.notices, victim.client.index());
            if notices.len() == MOST_NOTICES {
                notices.pop_front();
            }
            notices.push_back(victim.block);
        }
        if let Some(slot) = self.stack.residents.directory.find(request.block) {
            self.owners[slot] = request.client;
        }
        stored
    }

    fn retire(&mut self, request: Request) {
        self.stack.retire(request);
    }

    fn tags(&self, request: Request) -> Tags {
        match self.keeps_last_request && request.tag != Tag::NONE {
            true => Tags {
                down: Tag(self.seat.level),
                up: Tag(self.seat.level),
            },
            false => Tags {
                down: request.tag,
                up: Tag::NONE,
            },
        }
    }

    fn next_departure(&mut self, client: ClientId) -> Option<Departure> {
        let notices = self.notices.get_mut(client.index())?;
        let blocks = &self.stack.residents.directory;
        Some(Departure {
            // A block may have come back while its notice waited.
            block: std::iter::from_fn(|| notices.pop_front())
                .find(|&block| blocks.find(block).is_none())?,
            from: self.seat.level,
            demoted: !self.seat.is_last,
        })
    }

    fn leave(&mut self, client: ClientId) {
        grown(&mut self.notices, client.index()).clear();
    }

    summaries!(stack.residents, Wants::EXCLUSIVE);

    fn validate(&self) -> Result<(), String> {
        self.stack.validate()
    }
}
