//! Least recently used. With `DEMOTIONS` it is DEMOTE-LRU (Wong and Wilkes, USENIX 2002), where
//! demoted blocks and blocks read from disk both enter at the hot end.

use super::Replacer;
use crate::books::{Directory, Queues};
use crate::{BlockId, Seat, Slot};

pub struct Lru<const DEMOTIONS: bool>;

impl<const DEMOTIONS: bool> Replacer for Lru<DEMOTIONS> {
    const QUEUES: usize = 1;
    const DEMOTIONS: bool = DEMOTIONS;

    fn new(_seat: Seat) -> Self {
        Self
    }

    #[inline(always)]
    fn hit(&mut self, queues: &mut Queues, slot: Slot) {
        queues.requeue(0, slot);
    }

    #[inline(always)]
    fn admit(
        &mut self,
        queues: &mut Queues,
        _blocks: &Directory,
        _new: BlockId,
        free: Option<Slot>,
    ) -> Option<Slot> {
        let slot = free.or_else(|| queues.pop(0))?;
        queues.push(0, slot);
        Some(slot)
    }
}
