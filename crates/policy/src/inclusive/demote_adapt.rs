//! DEMOTE-ADAPT (Wong and Wilkes, USENIX 2002). One ghost cache takes only demoted blocks and one
//! only read blocks. Each kind enters the real LRU queue as far up as its ghost's share of the hits.
//!
//! Departures. The ghosts' hits fade, so that a long-running level can follow its workload. A block
//! that a READ hits enters again as a read block, which the paper leaves open. A READ-SAVE counts
//! as a READ followed at once by a DEMOTE.

use super::{Operation, Replacer};
use crate::books::{Directory, Ghosts, Queues};
use crate::{Arrival, BlockId, ReadMode, Seat, Slot};

/// How many times larger each segment is than the colder one beside it.
pub const UNIFORM: u64 = 1;
pub const EXPONENTIAL: u64 = 2;

const SEGMENTS: usize = 10;
const READ: usize = 0;
const DEMOTED: usize = 1;
/// The hits are halved when they add up to this many for each block of the level.
const HITS_PER_BLOCK: u64 = 8;

pub struct DemoteAdapt<const GROWTH: u64> {
    /// Coldest first. Every segment below the hottest one in use is full.
    sizes: [u32; SEGMENTS],
    ghosts: [Ghosts; 2],
    hits: [u64; 2],
    most_hits: u64,
    /// The kind of the block at hand.
    kind: usize,
}

impl<const GROWTH: u64> DemoteAdapt<GROWTH> {
    fn count_ghost_hits(&mut self, block: BlockId) {
        self.hits[READ] += u64::from(self.ghosts[READ].renew(block, ()).is_some());
        if self.ghosts[DEMOTED].take(block).is_some() {
            self.ghosts[DEMOTED].push(block, ());
            self.hits[DEMOTED] += 1;
        }
        if self.hits[READ] + self.hits[DEMOTED] > self.most_hits {
            self.hits = self.hits.map(|hits| hits / 2);
        }
    }

    /// Queues a slot that is in no queue.
    fn enter(&self, queues: &mut Queues, slot: Slot) {
        let share = (SEGMENTS as u64 * self.hits[self.kind])
            .checked_div(self.hits[READ] + self.hits[DEMOTED]);
        let segment = share.map_or(SEGMENTS / 2, |share| share as usize);
        queues.push(segment.min(SEGMENTS - 1), slot);
        self.move_borders(queues);
    }

    /// Gives each segment its size again. No block changes its place in the whole queue. The gaps
    /// that many overwritten blocks leave are closed over several calls.
    fn move_borders(&self, queues: &mut Queues) {
        const MOST_MOVES: u32 = 32;
        for (segment, &size) in self.sizes.iter().enumerate().take(SEGMENTS - 1) {
            while queues.len(segment) > size
                && let Some(slot) = queues.hottest(segment)
            {
                queues.make_coldest(segment + 1, slot);
            }
            let goal = size.min(queues.len(segment) + MOST_MOVES);
            while queues.len(segment) < goal
                && let Some(slot) = (segment + 1..SEGMENTS).find_map(|next| queues.coldest(next))
            {
                queues.requeue(segment, slot);
            }
        }
    }
}

impl<const GROWTH: u64> Replacer for DemoteAdapt<GROWTH> {
    const QUEUES: usize = SEGMENTS;
    const DEMOTIONS: bool = true;

    fn new(seat: Seat) -> Self {
        let capacity = u64::from(seat.capacity);
        let weight = |segments: usize| (0..segments as u32).map(|n| GROWTH.pow(n)).sum::<u64>();
        let end = |segments: usize| (capacity * weight(segments) / weight(SEGMENTS)) as u32;
        Self {
            sizes: std::array::from_fn(|segment| end(segment + 1) - end(segment)),
            ghosts: [(); 2].map(|()| Ghosts::new(seat, seat.capacity)),
            hits: [0; 2],
            most_hits: capacity * HITS_PER_BLOCK,
            kind: READ,
        }
    }

    fn observe(&mut self, block: BlockId, operation: Operation) {
        self.kind = match operation {
            Operation::Read(ReadMode::Read) | Operation::Store(Arrival::Fill(ReadMode::Read)) => {
                READ
            }
            _ => DEMOTED,
        };
        if matches!(operation, Operation::Read(_)) {
            self.count_ghost_hits(block);
        }
        self.ghosts[self.kind].renew(block, ());
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.remove(slot);
        self.enter(queues, slot);
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        _blocks: &Directory,
        _new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let coldest = || (0..SEGMENTS).find_map(|segment| queues.pop(segment));
        let slot = free.or_else(coldest)?;
        self.enter(queues, slot);
        Some(slot)
    }
}
