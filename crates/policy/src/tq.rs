//! TQ (Li, Aboulnaga, Salem, Sachedina and Gao, FAST 2005), from its abstract and from the CLIC
//! paper's account of it. Blocks that are written for eviction enter a high queue, and blocks that
//! are read a low one. Other writes only bring a cached block up to date. The low queue gives way
//! first, and then the block whose next read is predicted latest.
//!
//! Our own choices, for want of the paper: the low queue is LRU; a block's next read is predicted from
//! its own past distances from write to read, or else from the mean of all; and a block that is long
//! overdue counts as far off, or it would never leave.

use std::collections::BTreeSet;

use crate::books::{Ghosts, PerSlot, Queues, Residents, check, summaries};
use crate::{Arrival, Lookup, Policy, ReadMode, Request, Seat, Slot, Stored, Wants, WriteCause};

const LOW: usize = 0;
const HIGH: usize = 1;
/// The level remembers this many blocks for each that it can hold.
const HISTORIES_PER_BLOCK: u32 = 2;
/// The weight of the newest distance in the mean of all.
const NEWEST_WEIGHT: f64 = 0.01;

/// Of all the versions of one block.
#[derive(Clone, Copy, Default)]
struct History {
    /// Unless it has been read since.
    written_at: Option<u64>,
    distance: Option<u64>,
    /// The cached version was overwritten: when that one was due, if it was in the high queue.
    vacated: Option<Option<u64>>,
}

pub struct Tq {
    residents: Residents,
    queues: Queues,
    /// The high queue, by predicted next read.
    forecast: BTreeSet<(u64, Slot)>,
    due: PerSlot<u64>,
    histories: Ghosts<History>,
    mean_distance: f64,
    /// Counts requests.
    now: u64,
}

impl Tq {
    pub fn new(seat: Seat) -> Self {
        Self {
            residents: Residents::new(seat),
            queues: Queues::new(2, seat),
            forecast: BTreeSet::new(),
            due: PerSlot::new(seat),
            histories: Ghosts::new(seat, seat.capacity.saturating_mul(HISTORIES_PER_BLOCK)),
            mean_distance: seat.capacity.into(),
            now: 0,
        }
    }

    fn note_read(&mut self, request: Request) {
        self.now += 1;
        let block = request.block.any_version();
        let Some(mut history) = self.histories.take(block) else {
            return;
        };
        if let Some(written_at) = history.written_at.take() {
            let distance = self.now - written_at;
            history.distance = Some(history.distance.map_or(distance, |d| d.midpoint(distance)));
            self.mean_distance += NEWEST_WEIGHT * (distance as f64 - self.mean_distance);
        }
        self.histories.push(block, history);
    }

    /// Returns when the block should next be read.
    fn note_write(&mut self, request: Request) -> u64 {
        self.now += 1;
        let block = request.block.any_version();
        let mut history = self.histories.take(block).unwrap_or_default();
        (history.written_at, history.vacated) = (Some(self.now), None);
        self.histories.push(block, history);
        self.now + history.distance.unwrap_or(self.mean_distance as u64)
    }

    fn swap_vacancy(
        &mut self,
        request: Request,
        vacated: Option<Option<u64>>,
    ) -> Option<Option<u64>> {
        let block = request.block.any_version();
        let history = self
            .histories
            .take(block)
            .or(vacated.map(|_| History::default()))?;
        self.histories.push(block, History { vacated, ..history });
        history.vacated
    }

    fn dequeue(&mut self, slot: Slot) {
        if self.queues.home(slot) == HIGH {
            self.forecast.remove(&(self.due[slot], slot));
        }
        self.queues.remove(slot);
    }

    /// Into the high queue if its next read is `due`.
    fn enqueue(&mut self, slot: Slot, due: Option<u64>) {
        self.queues.push(due.map_or(LOW, |_| HIGH), slot);
        if let Some(due) = due {
            self.due[slot] = due;
            self.forecast.insert((due, slot));
        }
    }

    fn victim(&self) -> Option<Slot> {
        let ends = self
            .forecast
            .first()
            .into_iter()
            .chain(self.forecast.last());
        let furthest = || ends.max_by_key(|(due, _)| due.abs_diff(self.now));
        (self.queues.coldest(LOW)).or_else(|| furthest().map(|&(_, slot)| slot))
    }
}

impl Policy for Tq {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        self.note_read(request);
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.dequeue(slot);
        self.enqueue(slot, None);
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let due = match arrival {
            Arrival::Fill(_) => {
                self.swap_vacancy(request, None);
                None
            }
            Arrival::Write(WriteCause::Eviction | WriteCause::BackgroundWriter) => {
                Some(self.note_write(request))
            }
            Arrival::Write(_) => match self.swap_vacancy(request, None) {
                Some(due) => due,
                None => return Stored::Refused,
            },
            Arrival::Demote => return Stored::Refused,
        };
        if let Some(slot) = self.residents.directory.visit(request) {
            self.dequeue(slot);
            self.enqueue(slot, due);
            return Stored::Present;
        }
        let unused = self.residents.directory.unused_slot();
        let Some(slot) = unused.or_else(|| self.victim()) else {
            return Stored::Refused;
        };
        if unused.is_none() {
            self.dequeue(slot);
        }
        self.enqueue(slot, due);
        self.residents.place(request, slot, true)
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            let due = (self.queues.home(slot) == HIGH).then(|| self.due[slot]);
            self.swap_vacancy(request, Some(due));
            self.dequeue(slot);
            self.enqueue(slot, None);
            self.queues.make_coldest(LOW, slot);
        }
    }

    summaries!(residents, Wants::READS_AND_WRITES);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.queues.validate(self.occupied())?;
        let forecast = self.forecast.len() == self.queues.len(HIGH) as usize;
        check(forecast, "each block of the high queue has a forecast")
    }
}
