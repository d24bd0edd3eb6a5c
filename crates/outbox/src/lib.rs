//! A bounded queue for memory that processes share, in which nobody ever waits: a full queue
//! refuses an item, and an item that is still being written is not there yet.
//!
//! It is Vyukov's bounded queue, with turns counted so that all zeros is an empty queue.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use zerocopy::FromZeros;

/// Each lost race means that another process made progress, so few are lost in a row.
const MAX_RACES: u32 = 64;

#[derive(FromZeros)]
pub struct Cursors {
    pushed: AtomicU64,
    popped: AtomicU64,
}

#[derive(FromZeros)]
pub struct Slot<T> {
    /// In lap n, 2n is a producer's turn and 2n + 1 a consumer's.
    turn: AtomicU64,
    item: UnsafeCell<T>,
}

// SAFETY: an item is touched only by the one thread that won its slot's turn.
unsafe impl<T: Send> Sync for Slot<T> {}

pub struct Outbox<'a, T> {
    cursors: &'a Cursors,
    slots: &'a [Slot<T>],
}

impl<'a, T> Outbox<'a, T> {
    /// # Safety
    ///
    /// The cursors and the slots must start as zeros, and never be used with any others.
    pub unsafe fn new(cursors: &'a Cursors, slots: &'a [Slot<T>]) -> Self {
        assert!(!slots.is_empty());
        Self { cursors, slots }
    }

    /// Lets `fill` write an item in place. Returns false if the queue is full.
    pub fn push(&self, fill: impl FnOnce(&mut T)) -> bool {
        self.take_turn(&self.cursors.pushed, 0, fill).is_some()
    }

    /// Lets `take` use the oldest item in place.
    pub fn pop<R>(&self, take: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.take_turn(&self.cursors.popped, 1, take)
    }

    /// About how many items are waiting.
    pub fn waiting(&self) -> usize {
        let popped = self.cursors.popped.load(Relaxed);
        self.cursors.pushed.load(Relaxed).saturating_sub(popped) as usize
    }

    fn take_turn<R>(
        &self,
        cursor: &AtomicU64,
        side: u64,
        work: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let capacity = self.slots.len() as u64;
        for _ in 0..MAX_RACES {
            let position = cursor.load(Relaxed);
            let slot = &self.slots[(position % capacity) as usize];
            let (ours, now) = (position / capacity * 2 + side, slot.turn.load(Acquire));
            if now < ours {
                return None;
            }
            if now == ours
                && (cursor.compare_exchange(position, position + 1, Relaxed, Relaxed)).is_ok()
            {
                // SAFETY: it is this position's turn, and the exchange gave the position to this
                // thread alone. Nobody else touches the item until the turn moves on.
                let result = work(unsafe { &mut *slot.item.get() });
                slot.turn.store(ours + 1, Release);
                return Some(result);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_outbox(test: impl FnOnce(&Outbox<'_, [u64; 2]>)) {
        let (cursors, slots) = (Cursors::new_zeroed(), <[Slot<_>; 3]>::new_zeroed());
        // SAFETY: both are new, and used here only.
        test(&unsafe { Outbox::new(&cursors, &slots) });
    }

    #[test]
    fn a_full_queue_refuses_and_keeps_its_order() {
        with_outbox(|outbox| {
            for _lap in 0..3 {
                let pushed = [0, 1, 2, 3].map(|n| outbox.push(|item| item[0] = n));
                assert_eq!((pushed, outbox.waiting()), ([true, true, true, false], 3));
                let popped = [(); 4].map(|()| outbox.pop(|item| item[0]));
                assert_eq!(popped, [Some(0), Some(1), Some(2), None]);
            }
        });
    }

    #[test]
    fn a_stalled_producer_blocks_nobody() {
        with_outbox(|outbox| {
            outbox.push(|_| {
                assert!(outbox.push(|_| ()));
                assert_eq!(outbox.pop(|_| ()), None);
            });
            assert_eq!(outbox.pop(|_| ()), Some(()));
        });
    }

    #[test]
    fn racing_producers_lose_and_repeat_nothing() {
        with_outbox(|outbox| {
            std::thread::scope(|scope| {
                for producer in 0..3 {
                    scope.spawn(move || {
                        for n in 0..2000 {
                            while !outbox.push(|item| *item = [producer, n]) {
                                std::thread::yield_now();
                            }
                        }
                    });
                }
                let mut next = [0; 3];
                while next != [2000; 3] {
                    match outbox.pop(|item| *item) {
                        Some([producer, n]) => {
                            assert_eq!(n, next[producer as usize]);
                            next[producer as usize] += 1;
                        }
                        None => std::thread::yield_now(),
                    }
                }
            });
        });
    }
}
