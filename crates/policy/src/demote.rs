//! DEMOTE (Wong and Wilkes, "My cache or yours?", USENIX 2002): demoted blocks enter at the hot
//! end, and blocks that went to a level above are the next to be discarded.
//!
//! Departures. A block that a READ missed is not kept at the cold end, since it would have to be
//! sent here only to be discarded first. A READ-SAVE, which the paper lacks, counts as a READ
//! followed at once by a DEMOTE.

use crate::books::{Queues, Residents, summaries};
use crate::{Arrival, Lookup, Policy, ReadMode, Request, Seat, Slot, Stored, Wants};

/// Blocks that went up or were overwritten, so that no level below needs them.
const SPENT: usize = 0;
const KEPT: usize = 1;

pub struct Demote {
    pub(crate) residents: Residents,
    stack: Queues,
}

impl Demote {
    pub fn new(seat: Seat) -> Self {
        Self {
            residents: Residents::new(seat),
            stack: Queues::new(2, seat),
        }
    }

    /// A new block would displace nothing of value.
    pub fn has_room(&self) -> bool {
        self.residents.directory.unused() > 0 || self.stack.len(SPENT) > 0
    }

    pub fn least_recent(&self) -> Option<Slot> {
        self.stack.coldest(KEPT)
    }
}

impl Policy for Demote {
    #[inline(always)]
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let keep = mode == ReadMode::ReadSave;
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: keep };
        };
        self.stack.requeue(if keep { KEPT } else { SPENT }, slot);
        Lookup::Hit(slot)
    }

    #[inline(always)]
    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if !Wants::EXCLUSIVE.admits(arrival) {
            return Stored::Refused;
        }
        if let Some(slot) = self.residents.directory.visit(request) {
            self.stack.requeue(KEPT, slot);
            return Stored::Present;
        }
        let idle = self.residents.directory.unused_slot();
        let idle = idle.or_else(|| self.stack.pop(SPENT));
        let Some(slot) = idle.or_else(|| self.stack.pop(KEPT)) else {
            return Stored::Refused;
        };
        self.stack.push(KEPT, slot);
        self.residents.place(request, slot, idle.is_none())
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            self.stack.make_coldest(SPENT, slot);
        }
    }

    summaries!(residents, Wants::EXCLUSIVE);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.stack.validate(self.occupied())
    }
}
