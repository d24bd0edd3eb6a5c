//! PostgreSQL's clock sweep: a usage count of up to 5 for each buffer, and a small ring of buffers
//! for each scan of a table larger than a quarter of the cache.
//!
//! Departures: no buffer is pinned or dirty, and all of a client's scans go through one ring.

use std::collections::VecDeque;

use foldhash::HashSet;

use crate::books::{PerSlot, Residents, grown, summaries};
use crate::{
    Arrival, ClientId, Hint, Lookup, Policy, RangeId, ReadMode, Request, Seat, Slot, Stored, Wants,
};

const MOST_USAGE: u8 = 5;
/// 256kB, and an eighth of the cache at most.
const RING_BLOCKS: u32 = 32;

#[derive(Clone, Copy, Default)]
struct Buffer {
    usage: u8,
    /// A scan read it, with READ-SAVE, so it is not to be demoted.
    scanned: bool,
}

#[derive(Default)]
struct Client {
    large_scans: HashSet<RangeId>,
    /// Oldest first.
    ring: VecDeque<Slot>,
}

pub struct ClockPg {
    capacity: u32,
    residents: Residents,
    buffers: PerSlot<Buffer>,
    hand: u32,
    clients: Vec<Client>,
}

impl ClockPg {
    pub fn new(seat: Seat) -> Self {
        Self {
            capacity: seat.capacity,
            residents: Residents::new(seat),
            buffers: PerSlot::new(seat),
            hand: 0,
            clients: Vec::new(),
        }
    }

    fn uses_ring(&self, request: Request) -> bool {
        let client = self.clients.get(request.client.index());
        request.scan || client.is_some_and(|client| client.large_scans.contains(&request.range))
    }

    /// A scan never raises a count above 1.
    fn pin(&mut self, slot: Slot, request: Request) {
        let by_scan = self.uses_ring(request);
        let usage = &mut self.buffers[slot].usage;
        *usage = match by_scan {
            true => 1.max(*usage),
            false => MOST_USAGE.min(*usage + 1),
        };
    }

    /// The capacity must not be 0.
    fn sweep(&mut self) -> Slot {
        if let Some(slot) = self.residents.directory.unused_slot() {
            return slot;
        }
        loop {
            let slot = Slot(self.hand);
            self.hand = (self.hand + 1) % self.capacity;
            match &mut self.buffers[slot].usage {
                0 => return slot,
                usage => *usage -= 1,
            }
        }
    }

    /// The ring's next buffer, unless something else has come to use it.
    fn turn_ring(&mut self, client: ClientId) -> Slot {
        let ring = &mut grown(&mut self.clients, client.index()).ring;
        let is_full = ring.len() as u32 >= (self.capacity / 8).clamp(1, RING_BLOCKS);
        let oldest = ring.pop_front_if(|_| is_full);
        let reusable = oldest.filter(|&slot| self.buffers[slot].usage <= 1);
        let slot = reusable.unwrap_or_else(|| self.sweep());
        self.clients[client.index()].ring.push_back(slot);
        slot
    }
}

impl Policy for ClockPg {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        match self.residents.hit(request) {
            Some(slot) => {
                self.pin(slot, request);
                Lookup::Hit(slot)
            }
            None if self.uses_ring(request) => Lookup::Transient,
            None => Lookup::Miss { wanted: true },
        }
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Demote || self.capacity == 0 {
            return Stored::Refused;
        }
        if let Some(slot) = self.residents.directory.visit(request) {
            self.pin(slot, request);
            return Stored::Present;
        }
        let scanned = self.uses_ring(request);
        let slot = match scanned {
            true => self.turn_ring(request.client),
            false => self.sweep(),
        };
        let victim = std::mem::replace(&mut self.buffers[slot], Buffer { usage: 1, scanned });
        self.residents.place(request, slot, !victim.scanned)
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.buffers[slot].usage = 0;
        }
    }

    fn is_transient(&self, request: Request) -> bool {
        self.uses_ring(request)
    }

    fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let is_large = |hint: &&Hint| hint.pattern.is_scan() && hint.blocks > self.capacity / 4;
        let ranges = hints
            .iter()
            .filter(is_large)
            .map(|hint| hint.range)
            .collect();
        grown(&mut self.clients, client.index()).large_scans = ranges;
    }

    fn leave(&mut self, client: ClientId) {
        *grown(&mut self.clients, client.index()) = Client::default();
    }

    summaries!(residents, Wants::READS_AND_WRITES);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()
    }
}
