//! Global-MultiQ (Yadgar, Factor and Schuster, FAST 2007, section 5.4): one set of MQ's queues over
//! all levels. A level demotes the bottom block of its lowest queue, and a block's frequency
//! travels with it, up and down, as its tag.
//!
//! Departure: `shared_buffers` cannot carry a tag, so every lower level, and not only the last,
//! remembers the frequency of the blocks that it lets go.

use crate::books::{Ghosts, Queues, Residents, summaries};
use crate::inclusive::{Mq, Replacer};
use crate::{Arrival, Lookup, Policy, ReadMode, Request, Seat, Slot, Stored, Tag, Tags, Wants};

/// Blocks that went up or were overwritten.
const SPENT: usize = Mq::QUEUES;

pub struct GlobalMq {
    residents: Residents,
    queues: Queues,
    mq: Mq,
    /// Of the block that was last read.
    frequency: u32,
}

fn tag(frequency: u32) -> Tag {
    Tag(frequency.try_into().unwrap_or(u8::MAX))
}

impl GlobalMq {
    pub fn new(seat: Seat) -> Self {
        let mut mq = Mq::new(seat);
        if seat.is_client() {
            mq.ghosts = Ghosts::new(seat, 0);
        }
        Self {
            residents: Residents::new(seat),
            queues: Queues::new(SPENT + 1, seat),
            mq,
            frequency: 0,
        }
    }

    /// Also returns the tag to demote the victim with, unless it was spent.
    fn evict(&mut self) -> Option<(Slot, Option<Tag>)> {
        let spent = self.queues.pop(SPENT);
        let slot = spent.or_else(|| Mq::pop(&mut self.queues))?;
        let frequency = self.mq.frequency(slot);
        let block = self.residents.directory.block(slot);
        self.mq.ghosts.renew(block, frequency);
        // A block that has sunk to a lower queue must not rise again on its way down.
        let most_in_queue = (2 << self.queues.home(slot)) - 1;
        let demote = spent.is_none().then(|| tag(frequency.min(most_in_queue)));
        Some((slot, demote))
    }
}

impl Policy for GlobalMq {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let keep = mode == ReadMode::ReadSave;
        let Some(slot) = self.residents.hit(request) else {
            let earlier = self.mq.ghosts.take(request.block).unwrap_or(0);
            self.frequency = earlier.saturating_add(1);
            self.mq.ghosts.push(request.block, self.frequency);
            return Lookup::Miss { wanted: keep };
        };
        self.mq.hit(&mut self.queues, slot);
        self.frequency = self.mq.frequency(slot);
        if !keep {
            self.queues.requeue(SPENT, slot);
        }
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if !Wants::EXCLUSIVE.admits(arrival) {
            return Stored::Refused;
        }
        let carried = (request.tag != Tag::NONE).then_some(request.tag.0.into());
        let known = carried.or(self.mq.ghosts.take(request.block));
        if let Some(slot) = self.residents.directory.visit(request) {
            let frequency = known.unwrap_or(self.mq.frequency(slot));
            self.queues.remove(slot);
            self.mq.enqueue(&mut self.queues, slot, frequency);
            return Stored::Present;
        }
        let unused = self.residents.directory.unused_slot();
        let Some((slot, tag)) = unused.map(|slot| (slot, None)).or_else(|| self.evict()) else {
            return Stored::Refused;
        };
        let victim = tag.zip(self.residents.get(slot));
        self.residents.place(request, slot, false);
        self.mq.enqueue(&mut self.queues, slot, known.unwrap_or(1));
        let demote = victim.map(|(tag, victim)| Request { tag, ..victim });
        Stored::Placed { slot, demote }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.queues.make_coldest(SPENT, slot);
        }
    }

    fn tags(&self, request: Request) -> Tags {
        Tags {
            down: request.tag,
            up: tag(self.frequency),
        }
    }

    summaries!(residents, Wants::EXCLUSIVE);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())
    }
}
