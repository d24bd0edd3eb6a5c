//! DEMOTE over a segmented LRU (Wong and Wilkes, USENIX 2002): read and demoted blocks are on
//! probation until a READ hits them.
//!
//! The paper finds no one size for the protected segment. Here it is half of the level.

use super::{Operation, Replacer};
use crate::books::{Directory, Queues};
use crate::{BlockId, Seat, Slot};

const PROBATION: usize = 0;
const PROTECTED: usize = 1;

pub struct DemoteSlru {
    protected_blocks: u32,
    is_reading: bool,
}

impl Replacer for DemoteSlru {
    const QUEUES: usize = 2;
    const DEMOTIONS: bool = true;

    fn new(seat: Seat) -> Self {
        Self {
            protected_blocks: seat.capacity / 2,
            is_reading: false,
        }
    }

    fn observe(&mut self, _block: BlockId, operation: Operation) {
        self.is_reading = matches!(operation, Operation::Read(_));
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        let home = queues.home(slot);
        queues.requeue(if self.is_reading { PROTECTED } else { home }, slot);
        if queues.len(PROTECTED) > self.protected_blocks
            && let Some(coldest) = queues.coldest(PROTECTED)
        {
            queues.requeue(PROBATION, coldest);
        }
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        _blocks: &Directory,
        _new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let slot = free.or_else(|| queues.pop(PROBATION))?;
        queues.push(PROBATION, slot);
        Some(slot)
    }
}
