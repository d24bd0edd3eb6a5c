//! The first level, which decides for all (section 3.1.1). A block that it ranks lower stays only
//! in a small temporary stack, which is part of its capacity.
//!
//! Departure: it is not told the lower levels' sizes. Even with one client, it learns what they hold
//! from their answers and notices, as the paper has it for several.

use super::OUT;
use super::stack::{MOST_FORGOTTEN_AT_ONCE, OWN, Stack, Status};
use crate::books::{Queues, Residents, check, summaries};
use crate::{
    Arrival, BlockId, Departure, Lookup, Plan, Policy, ReadMode, Request, Seat, Slot, Stored, Tag,
    Tags, Wants,
};

const KEPT: usize = 0;
/// tempLRU.
const TEMPORARY: usize = 1;
/// Former yardsticks, which are demoted when their slots are next needed.
const LEAVING: usize = 2;
/// The temporary stack is 1% of the level, up to this.
const MOST_TEMPORARY_BLOCKS: u32 = 32;

pub struct Client {
    seat: Seat,
    kept_blocks: u32,
    residents: Residents,
    queues: Queues,
    stack: Stack,
    /// A level below has answered as a ULC server does. Any other would never tell of its evictions.
    has_server: bool,
    /// For the last request.
    tag: Tag,
}

impl Client {
    pub fn new(seat: Seat) -> Self {
        let temporary = seat.capacity.div_ceil(100).min(MOST_TEMPORARY_BLOCKS);
        Self {
            seat,
            kept_blocks: seat.capacity - temporary,
            residents: Residents::new(seat),
            queues: Queues::new(3, seat),
            stack: Stack::default(),
            has_server: false,
            tag: Tag::NONE,
        }
    }

    /// Returns the level that the block deserves.
    fn access(&mut self, block: BlockId) -> Status {
        let has_room = self.queues.len(KEPT) < self.kept_blocks;
        let rank = if has_room {
            OWN
        } else {
            self.stack.rank(block)
        };
        self.stack.access(block, rank);
        self.tag = rank.map_or(OUT, |below| Tag(self.seat.level.saturating_add(below)));
        rank
    }

    /// The status of a level's number, if that is below this one.
    fn below(&self, level: u8) -> Status {
        let below = level.checked_sub(self.seat.level);
        let most = if self.seat.is_live {
            1
        } else {
            Plan::MAX_LEVELS as u8
        };
        below.filter(|below| (1..=most).contains(below))
    }

    /// Sends the yardstick on its way if this level could not keep one block more.
    fn make_room(&mut self) {
        if self.queues.len(KEPT) >= self.kept_blocks
            && let Some(slot) = self.queues.coldest(KEPT)
        {
            self.queues.requeue(LEAVING, slot);
            self.stack
                .set_status(self.residents.directory.block(slot), None);
        }
    }

    fn touch(&mut self, slot: Slot, block: BlockId) {
        let earlier = self.stack.status(block);
        let rank = self.access(block);
        self.stack.take_awaited(block);
        self.queues.remove(slot);
        if rank == OWN {
            self.make_room();
        }
        self.queues
            .push(if rank == OWN { KEPT } else { TEMPORARY }, slot);
        // No level below hears of this access.
        self.stack
            .set_status(block, if rank == OWN { OWN } else { earlier });
    }
}

impl Policy for Client {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        match self.residents.hit(request) {
            Some(slot) => {
                self.touch(slot, request.block);
                Lookup::Hit(slot)
            }
            None if self.access(request.block) == OWN => Lookup::Miss { wanted: true },
            None => Lookup::Transient,
        }
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let block = request.block;
        // A fill that goes on down is for the level that claimed it, and for no other.
        self.tag = request.tag.max(Tag(self.seat.level));
        if !matches!(arrival, Arrival::Fill(_)) {
            return Stored::Refused;
        }
        if self.residents.directory.visit(request).is_some() {
            return Stored::Present;
        }
        let rank = self.stack.take_awaited(block).unwrap_or_else(|| {
            let rank = self.access(block);
            self.stack.take_awaited(block);
            rank
        });
        if rank == OWN {
            self.make_room();
        }
        let unused = self.residents.directory.unused_slot();
        let leaving = unused.is_none().then(|| self.queues.pop(LEAVING)).flatten();
        let Some(slot) = unused.or(leaving).or_else(|| self.queues.pop(TEMPORARY)) else {
            return Stored::Refused;
        };
        self.has_server |= self.below(request.tag.0).is_some();
        if leaving.is_some() && self.has_server {
            self.stack
                .set_status(self.residents.directory.block(slot), Some(1));
        }
        self.queues
            .push(if rank == OWN { KEPT } else { TEMPORARY }, slot);
        let status = if rank == OWN {
            OWN
        } else {
            self.below(request.tag.0)
        };
        self.stack.set_status(block, status);
        self.residents.place(request, slot, leaving.is_some())
    }

    fn retire(&mut self, request: Request) {
        let slot = self.residents.retired(request);
        if let Some(slot) = slot {
            self.queues.make_coldest(TEMPORARY, slot);
        }
        if slot.is_some() || self.stack.status(request.block) != OWN {
            self.stack.forget(request.block);
        }
    }

    fn is_transient(&self, request: Request) -> bool {
        self.stack.status(request.block) != OWN
    }

    fn tags(&self, _request: Request) -> Tags {
        Tags {
            down: self.tag,
            up: Tag::NONE,
        }
    }

    fn departed(
        &mut self,
        Departure {
            block,
            from,
            demoted,
        }: Departure,
    ) {
        let status = self.below(from);
        if status.is_none() || self.stack.status(block) != status {
            return;
        }
        // The colder blocks left before this one. Their notices were lost, or went to other clients.
        for _ in 0..MOST_FORGOTTEN_AT_ONCE {
            match self.stack.yardstick(status) {
                Some(colder) if colder != block => self.stack.forget(colder),
                _ => break,
            }
        }
        match self.below(from.saturating_add(1)).filter(|_| demoted) {
            None => self.stack.forget(block),
            next => self.stack.set_status(block, next),
        }
    }

    summaries!(residents, Wants::INCLUSIVE);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())?;
        self.stack.validate()?;
        let kept = self.queues.len(KEPT);
        check(kept <= self.kept_blocks, "the temporary stack has its room")?;
        check(
            kept == self.stack.len(OWN),
            "the stack knows this level's blocks",
        )
    }
}
