//! Policies that were designed for a single level. Such a level keeps whatever is read through it,
//! and takes neither demotions nor hints. They differ only in their [`Replacer`].
//!
//! One departure is common to all: an overwritten block moves to the cold end of its queue.

mod arc;
mod clock;
mod lru;
mod mq;
mod s3_fifo;
mod two_q;

pub use self::arc::Arc;
pub use self::clock::Clock;
pub use self::lru::Lru;
pub use self::mq::Mq;
pub use self::s3_fifo::S3Fifo;
pub use self::two_q::TwoQ;
use crate::directory::Directory;
use crate::queues::Queues;
use crate::residents::Residents;
use crate::{
    Arrival, BlockId, ClientId, Lookup, PartitionSummary, Placement, Policy, ReadMode, Request,
    Slot, Stored, Wants,
};

pub trait Replacer: Send {
    const QUEUES: usize;

    fn new(capacity: u32) -> Self;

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
    pub fn new(capacity: u32) -> Self {
        Self {
            residents: Residents::new(capacity),
            queues: Queues::new(R::QUEUES, capacity),
            replacer: R::new(capacity),
        }
    }
}

impl<R: Replacer> Policy for Inclusive<R> {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.replacer.hit(&mut self.queues, slot);
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Demote {
            return Stored::Refused;
        }
        if let Some(slot) = self.residents.directory.visit(request) {
            self.replacer.hit(&mut self.queues, slot);
            return Stored::Present;
        }
        let blocks = &self.residents.directory;
        let Some(slot) = self.replacer.admit(&mut self.queues, blocks, request.block) else {
            return Stored::Refused;
        };
        let victim = (blocks.unused() == 0).then_some(slot);
        self.residents.insert(request, victim);
        Stored::Placed { slot, demote: None }
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.replacer.retire(&mut self.queues, slot);
            self.queues.make_coldest(slot);
        }
    }

    fn placement(&self, client: ClientId) -> Placement {
        let wants = Wants {
            demotes: false,
            reads: true,
            scans: true,
        };
        self.residents.placement(client, wants)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.residents.partitions()
    }

    fn occupied(&self) -> u32 {
        self.residents.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())
    }
}
