//! Policies under which a level keeps whatever is read through it, and either what is written or
//! what is demoted. They take no hints, and differ only in their [`Replacer`].
//!
//! One departure is common to all: an overwritten block moves to the cold end of its queue.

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

    /// Queues a new block in the directory's unused slot, or else in that of a victim, which the
    /// directory still names. Fails only at capacity 0.
    fn admit(&mut self, queues: &mut Queues, blocks: &Directory, new: BlockId) -> Option<Slot>;

    /// Takes away whatever would save the block at the cold end.
    fn retire(&mut self, _queues: &mut Queues, _slot: Slot) {}
}

pub struct Inclusive<R> {
    residents: Residents,
    queues: Queues,
    replacer: R,
}

impl<R: Replacer> Inclusive<R> {
    const WANTS: Wants = Wants {
        demotes: R::DEMOTIONS,
        writes: !R::DEMOTIONS,
        ..Wants::INCLUSIVE
    };

    pub fn new(seat: Seat) -> Self {
        Self {
            residents: Residents::new(seat),
            queues: Queues::new(R::QUEUES, seat),
            replacer: R::new(seat),
        }
    }
}

impl<R: Replacer> Policy for Inclusive<R> {
    #[inline(always)]
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        self.replacer.observe(request.block, Operation::Read(mode));
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.replacer.hit(&mut self.queues, slot);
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
            self.replacer.hit(&mut self.queues, slot);
            return Stored::Present;
        }
        let blocks = &self.residents.directory;
        match self.replacer.admit(&mut self.queues, blocks, request.block) {
            Some(slot) => self.residents.place(request, slot, true),
            None => Stored::Refused,
        }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.replacer.retire(&mut self.queues, slot);
            self.queues.make_coldest(self.queues.home(slot), slot);
        }
    }

    summaries!(residents, Self::WANTS);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())
    }
}
