//! Policies under which a level keeps whatever is read through it, and either what is written or
//! what is demoted. They take no hints, and differ only in their [`Replacer`].
//!
//! One departure is common to all: an overwritten block's slot is the next to be used.

mod arc;
mod clock;
mod demote_adapt;
mod demote_slru;
mod lru;
mod mq;
mod s3_fifo;
mod two_q;
mod w_tinylfu;

pub use self::arc::Arc;
pub use self::clock::Clock;
pub use self::demote_adapt::{DemoteAdapt, EXPONENTIAL, UNIFORM};
pub use self::demote_slru::DemoteSlru;
pub use self::lru::Lru;
pub use self::mq::Mq;
pub use self::s3_fifo::S3Fifo;
pub use self::two_q::TwoQ;
pub use self::w_tinylfu::WTinyLfu;
use crate::books::{Directory, Queues, Residents, summaries};
use crate::{Arrival, BlockId, Lookup, Policy, ReadMode, Request, Seat, Slot, Stored, Wants};

/// What is being done with a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Read(ReadMode),
    Store(Arrival),
}

pub trait Replacer: Send {
    const QUEUES: usize;
    /// It takes demoted blocks in place of written ones.
    const DEMOTIONS: bool = false;

    fn new(seat: Seat) -> Self;

    /// Comes first, whether or not the block is cached.
    fn observe(&mut self, _block: BlockId, _operation: Operation) {}

    /// A cached block was read, or offered again.
    fn hit(&mut self, queues: &mut Queues, slot: Slot);

    /// Queues a new block in the `free` slot, or else in that of a victim, which the directory still
    /// names. Fails only at capacity 0.
    fn admit(
        &mut self,
        queues: &mut Queues,
        blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot>;

    /// Forgets a block that is about to be taken from its queue.
    fn retire(&mut self, _slot: Slot) {}
}

pub struct Inclusive<R> {
    residents: Residents,
    queues: Queues,
    replacer: R,
}

impl<R: Replacer> Inclusive<R> {
    /// A queue that the replacer does not know.
    const OVERWRITTEN: usize = R::QUEUES;
    const WANTS: Wants = Wants {
        demotes: R::DEMOTIONS,
        writes: !R::DEMOTIONS,
        ..Wants::INCLUSIVE
    };

    pub fn new(seat: Seat) -> Self {
        Self {
            residents: Residents::new(seat),
            queues: Queues::new(R::QUEUES + 1, seat),
            replacer: R::new(seat),
        }
    }

    #[inline(always)]
    fn touch(&mut self, slot: Slot) {
        if self.queues.home(slot) != Self::OVERWRITTEN {
            return self.replacer.hit(&mut self.queues, slot);
        }
        // Another client still has this version.
        let blocks = &self.residents.directory;
        self.queues.remove(slot);
        self.replacer
            .admit(&mut self.queues, blocks, blocks.block(slot), Some(slot));
    }
}

impl<R: Replacer> Policy for Inclusive<R> {
    #[inline(always)]
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        self.replacer.observe(request.block, Operation::Read(mode));
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.touch(slot);
        Lookup::Hit(slot)
    }

    #[inline(always)]
    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if !Self::WANTS.admits(arrival) {
            return Stored::Refused;
        }
        self.replacer
            .observe(request.block, Operation::Store(arrival));
        if let Some(slot) = self.residents.directory.visit(request) {
            self.touch(slot);
            return Stored::Present;
        }
        let blocks = &self.residents.directory;
        let free = blocks
            .unused_slot()
            .or_else(|| self.queues.pop(Self::OVERWRITTEN));
        match self
            .replacer
            .admit(&mut self.queues, blocks, request.block, free)
        {
            Some(slot) => self.residents.place(request, slot, free.is_none()),
            None => Stored::Refused,
        }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.replacer.retire(slot);
            self.queues.requeue(Self::OVERWRITTEN, slot);
        }
    }

    summaries!(residents, Self::WANTS);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())
    }
}
