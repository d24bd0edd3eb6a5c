//! A value for each slot that has been written to.

use std::ops::{Index, IndexMut};

use super::grown;
use crate::{Seat, Slot};

pub struct PerSlot<T>(Vec<T>);

impl<T> PerSlot<T> {
    pub fn new(seat: Seat) -> Self {
        Self(Vec::with_capacity(seat.reserved(seat.capacity)))
    }
}

impl<T> Index<Slot> for PerSlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.index()]
    }
}

impl<T: Default> IndexMut<Slot> for PerSlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        grown(&mut self.0, slot.index())
    }
}
