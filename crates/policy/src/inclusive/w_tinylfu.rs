//! W-TinyLFU (Einziger, Friedman and Manes, 2017), with moka as the main cache: it counts the
//! frequencies, and decides whether a block that leaves the window is more popular than its victim.
//!
//! moka lacks the window, an LRU stack of 1% of the level, and the protected segment, 80% of the
//! rest, so those are added around it. Without protection, one block that was once popular sits at
//! moka's cold end and turns every newcomer away.

use std::sync::mpsc::{Receiver, channel};

use foldhash::quality::FixedState;
use moka::sync::Cache;

use super::{Operation, Replacer};
use crate::books::{Directory, Links, List, PerSlot, Queues};
use crate::{BlockId, Seat, Slot};

const WINDOW: usize = 0;
/// In moka's order.
const MAIN: usize = 1;
/// Given up by moka.
const SPENT: usize = 2;
/// Protected blocks at moka's cold end, for one newcomer. The next one goes on from there.
const MOST_PASSED_OVER: u32 = 256;
/// It takes about a second.
const MOST_BLOCKS_TO_COUNT_EARLY: u32 = 1 << 20;

pub struct WTinyLfu {
    window_blocks: u32,
    main_blocks: u32,
    protected_blocks: u32,
    main: Cache<BlockId, Slot, FixedState>,
    /// What moka has evicted or turned away. It is emptied after every insertion.
    given_up: Receiver<Slot>,
    blocks: PerSlot<BlockId>,
    is_protected: PerSlot<bool>,
    protected: List,
    protected_links: Links,
}

/// moka counts no access until it has been half full, and so would hold the first blocks cheap.
fn start_counting(main: &Cache<BlockId, Slot, FixedState>, capacity: u32) {
    if capacity <= MOST_BLOCKS_TO_COUNT_EARLY {
        let blocks = (0..=u64::from(capacity / 2)).map(BlockId);
        blocks.clone().for_each(|block| main.insert(block, Slot(0)));
        main.run_pending_tasks();
        blocks.for_each(|block| main.invalidate(&block));
        main.run_pending_tasks();
    }
}

impl WTinyLfu {
    /// For a block that moka has already, this counts no access.
    fn make_hottest(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(MAIN, slot);
        self.main.insert(self.blocks[slot], slot);
        // moka would otherwise put its decisions off, by a clock.
        self.main.run_pending_tasks();
        while let Ok(slot) = self.given_up.try_recv() {
            self.unprotect(slot);
            queues.requeue(SPENT, slot);
        }
    }

    fn unprotect(&mut self, slot: Slot) {
        if std::mem::take(&mut self.is_protected[slot]) {
            self.protected_links.remove(&mut self.protected, slot.0);
        }
    }

    fn offer_to_main(&mut self, queues: &mut Queues, candidate: Slot) {
        let is_contested = queues.len(MAIN) >= self.main_blocks;
        for _ in 0..if is_contested { MOST_PASSED_OVER } else { 0 } {
            match queues.coldest(MAIN) {
                Some(slot) if self.is_protected[slot] => self.make_hottest(queues, slot),
                _ => break,
            }
        }
        self.make_hottest(queues, candidate);
    }
}

impl Replacer for WTinyLfu {
    const QUEUES: usize = 3;

    fn new(seat: Seat) -> Self {
        let window_blocks = seat.capacity.div_ceil(100);
        let main_blocks = seat.capacity - window_blocks;
        let (give_up, given_up) = channel();
        let main = Cache::builder()
            .max_capacity(main_blocks.into())
            .initial_capacity(seat.reserved(seat.capacity))
            .eviction_listener(move |_, slot, cause| {
                if cause.was_evicted() {
                    let _receiver_dropped = give_up.send(slot);
                }
            })
            .build_with_hasher(FixedState::default());
        start_counting(&main, main_blocks);
        Self {
            window_blocks,
            main_blocks,
            protected_blocks: main_blocks - main_blocks.div_ceil(5),
            main,
            given_up,
            blocks: PerSlot::new(seat),
            is_protected: PerSlot::new(seat),
            protected: List::default(),
            protected_links: Links::default(),
        }
    }

    /// moka counts every lookup, hit or miss.
    fn observe(&mut self, block: BlockId, operation: Operation) {
        if matches!(operation, Operation::Read(_)) {
            self.main.get(&block);
        }
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        let home = queues.home(slot);
        queues.requeue(home, slot);
        if home != MAIN {
            return;
        }
        self.unprotect(slot);
        self.is_protected[slot] = true;
        self.protected_links.push_hot(&mut self.protected, slot.0);
        if self.protected.len() > self.protected_blocks
            && let Some(coldest) = self.protected.coldest().map(Slot)
        {
            self.unprotect(coldest);
            self.make_hottest(queues, coldest);
        }
    }

    fn admit(
        &mut self,
        queues: &mut Queues,
        _blocks: &Directory,
        new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        if queues.len(WINDOW) >= self.window_blocks
            && let Some(candidate) = queues.coldest(WINDOW)
        {
            self.offer_to_main(queues, candidate);
        }
        let is_stuck = free.is_none() && queues.len(SPENT) == 0;
        // A main cache without any room does not report what it turns away.
        if is_stuck && let Some(slot) = queues.coldest(MAIN) {
            self.retire(slot);
            queues.requeue(SPENT, slot);
        }
        let slot = free.or_else(|| queues.pop(SPENT))?;
        (self.blocks[slot], self.is_protected[slot]) = (new, false);
        queues.push(WINDOW, slot);
        Some(slot)
    }

    fn retire(&mut self, slot: Slot) {
        self.main.invalidate(&self.blocks[slot]);
        self.unprotect(slot);
    }
}
