//! CLIC (Liu, Aboulnaga, Salem and Li, FAST 2009). Each request has a *hint set*, and the level learns
//! which hint sets are followed soon by a read. A block is as valuable as the hint set of its last
//! request, and is cached only in place of a less valuable one.
//!
//! The hint set here is the client, the range (a relation and a kind of page), and the cause: a read,
//! a scan's read, or one of the causes of a write.
//!
//! Departures. A write makes a new version of its block, so the old version gives way at once. The
//! default window follows the level's size, and is not fixed at a million requests.

mod priorities;
mod top_k;

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use self::priorities::Priorities;
use self::top_k::TopK;
use crate::books::{Ghosts, Residents, summaries};
use crate::{Arrival, Lookup, Policy, ReadMode, Request, Seat, Stored, Wants};

const OUTQUEUE_PER_BLOCK: u32 = 5;
/// About the ratio of the paper's million requests to its caches.
const WINDOW_PER_BLOCK: u64 = 5;
const SHORTEST_WINDOW: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClicOptions {
    /// W: the requests after which priorities are worked out anew.
    pub window: Option<u64>,
    /// r, above 0 and up to 1: the weight of the last window in a priority.
    pub decay: f64,
    /// k: the hint sets that are tracked at once.
    pub top_k: u32,
}

impl Default for ClicOptions {
    fn default() -> Self {
        Self {
            window: None,
            decay: 1.0,
            top_k: 1000,
        }
    }
}

/// A hash of the hints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct HintSet(u64);

impl HintSet {
    fn of(request: Request, arrival: Arrival) -> Self {
        let write = match arrival {
            Arrival::Write(cause) => Some(cause),
            _ => None,
        };
        let hints = (request.client, request.range, request.scan, write);
        Self(FixedState::default().hash_one(hints))
    }
}

/// A block's last request: H(p) and seq(p).
#[derive(Clone, Copy, Default)]
struct Reference {
    hints: HintSet,
    sequence: u64,
}

pub struct Clic {
    residents: Residents,
    priorities: Priorities,
    /// Also whether the request was a read whose fill is yet to come.
    outqueue: Ghosts<(Reference, bool)>,
    statistics: TopK,
    window: u64,
    decay: f64,
    sequence: u64,
}

impl Clic {
    pub fn new(seat: Seat, options: ClicOptions) -> Self {
        let by_size = SHORTEST_WINDOW.max(WINDOW_PER_BLOCK * u64::from(seat.capacity));
        Self {
            residents: Residents::new(seat),
            priorities: Priorities::new(seat),
            outqueue: Ghosts::new(seat, seat.capacity.saturating_mul(OUTQUEUE_PER_BLOCK)),
            statistics: TopK::new(options.top_k),
            window: options.window.unwrap_or(by_size),
            decay: options.decay,
            sequence: 0,
        }
    }

    /// Counts a request. `reread` is the block's last request, if this one is a read.
    fn count(&mut self, hints: HintSet, reread: Option<Reference>) -> Reference {
        self.sequence += 1;
        let sequence = self.sequence;
        self.statistics.count_request(hints);
        if let Some(last) = reread {
            self.statistics
                .count_reread(last.hints, sequence - last.sequence);
        }
        if sequence.is_multiple_of(self.window) {
            self.priorities
                .update(self.statistics.finish_window(), self.decay);
        }
        Reference { hints, sequence }
    }
}

impl Policy for Clic {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let hints = HintSet::of(request, Arrival::Fill(mode));
        if let Some(slot) = self.residents.hit(request) {
            let last = self.priorities.remove(slot);
            let reference = self.count(hints, last);
            self.priorities.insert(slot, reference);
            return Lookup::Hit(slot);
        }
        let last = self.outqueue.take(request.block);
        let reference = self.count(hints, last.map(|(last, _)| last));
        let has_room = self.residents.directory.unused() > 0;
        let wanted = has_room || self.priorities.victim_for(hints).is_some();
        self.outqueue.push(request.block, (reference, true));
        Lookup::Miss { wanted }
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Demote {
            return Stored::Refused;
        }
        let (hints, is_read) = (
            HintSet::of(request, arrival),
            matches!(arrival, Arrival::Fill(_)),
        );
        let present = self.residents.directory.visit(request);
        let last = match present {
            Some(slot) => self.priorities.remove(slot).map(|last| (last, false)),
            None => self.outqueue.take(request.block),
        };
        let reference = match last {
            Some((read, true)) if read.hints == hints => read,
            _ => self.count(hints, last.filter(|_| is_read).map(|(last, _)| last)),
        };
        if let Some(slot) = present {
            self.priorities.insert(slot, reference);
            return Stored::Present;
        }
        let unused = self.residents.directory.unused_slot();
        let Some(slot) = unused.or_else(|| self.priorities.victim_for(hints)) else {
            self.outqueue.push(request.block, (reference, false));
            return Stored::Refused;
        };
        let victim = self.residents.get(slot);
        let evicted = victim.and_then(|victim| Some((victim.block, self.priorities.remove(slot)?)));
        if let Some((block, last)) = evicted {
            self.outqueue.push(block, (last, false));
        }
        self.priorities.insert(slot, reference);
        self.residents.place(request, slot, evicted.is_some())
    }

    fn retire(&mut self, request: Request) {
        self.outqueue.take(request.block);
        if let Some(slot) = self.residents.retired(request) {
            self.priorities.spend(slot);
        }
    }

    summaries!(residents, Wants::READS_AND_WRITES);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.priorities.validate(self.occupied())
    }
}
