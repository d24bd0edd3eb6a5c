//! W-TinyLFU (Einziger, Friedman and Manes, 2017), with moka as the main cache: it decides whether
//! a block that leaves the window is more popular than its own LRU victim.
//!
//! moka has no window, so that is ours: an LRU stack of 1% of the level. Its main cache is plain LRU,
//! not segmented, and it starts to count frequencies once it is half full.

use std::sync::mpsc::{Receiver, channel};

use foldhash::quality::FixedState;
use moka::sync::Cache;

use super::{Operation, Replacer};
use crate::books::{Directory, PerSlot, Queues};
use crate::{BlockId, Seat, Slot};

const WINDOW: usize = 0;
/// moka keeps the order of these.
const MAIN: usize = 1;
/// Overwritten, or given up by moka.
const SPENT: usize = 2;

pub struct WTinyLfu {
    window_blocks: u32,
    main: Cache<BlockId, Slot, FixedState>,
    /// What moka has evicted or turned away. It is emptied after every insertion.
    given_up: Receiver<Slot>,
    blocks: PerSlot<BlockId>,
}

impl WTinyLfu {
    fn offer_to_main(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(MAIN, slot);
        self.main.insert(self.blocks[slot], slot);
        // moka would otherwise put its decisions off, by a clock.
        self.main.run_pending_tasks();
        for slot in self.given_up.try_iter() {
            queues.requeue(SPENT, slot);
        }
    }
}

impl Replacer for WTinyLfu {
    const QUEUES: usize = 3;

    fn new(seat: Seat) -> Self {
        let window_blocks = seat.capacity.div_ceil(100);
        let (give_up, given_up) = channel();
        let main = Cache::builder()
            .max_capacity((seat.capacity - window_blocks).into())
            .initial_capacity(seat.reserved(seat.capacity))
            .eviction_listener(move |_, slot, cause| {
                if cause.was_evicted() {
                    let _receiver_dropped = give_up.send(slot);
                }
            })
            .build_with_hasher(FixedState::default());
        Self {
            window_blocks,
            main,
            given_up,
            blocks: PerSlot::new(seat),
        }
    }

    /// moka counts every lookup, hit or miss.
    fn observe(&mut self, block: BlockId, operation: Operation) {
        if matches!(operation, Operation::Read(_)) {
            self.main.get(&block);
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        if queues.home(slot) == WINDOW {
            queues.requeue(WINDOW, slot);
        }
    }

    fn admit(&mut self, queues: &mut Queues, blocks: &Directory, new: BlockId) -> Option<Slot> {
        if queues.len(WINDOW) >= self.window_blocks
            && let Some(candidate) = queues.coldest(WINDOW)
        {
            self.offer_to_main(queues, candidate);
        }
        let slot = blocks.unused_slot().or_else(|| queues.pop(SPENT));
        // A main cache without any room does not report what it turns away.
        let slot = slot.or_else(|| {
            let slot = queues.pop(MAIN)?;
            self.main.invalidate(&self.blocks[slot]);
            Some(slot)
        })?;
        self.blocks[slot] = new;
        queues.push(WINDOW, slot);
        Some(slot)
    }

    fn retire(&mut self, queues: &mut Queues, slot: Slot) {
        self.main.invalidate(&self.blocks[slot]);
        queues.requeue(SPENT, slot);
    }
}
