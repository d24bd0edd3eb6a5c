//! Finds the block that gains least.
//!
//! It is the worst of a sample, and then the next slots for as long as they are no better. Those
//! were mostly filled together, so a scanned range is cached in long pieces, and the rest of it can
//! still be read from disk in long pieces.

use super::classes::Kind;
use super::{Mc2Plus, Use, spread};
use crate::books::{Links, List, PerSlot, check};
use crate::{ClientId, Seat, Slot};

const SAMPLE: u64 = 64;
/// A victim that nothing has replaced is compared with a new sample after this many uses.
const USES_PER_SAMPLE: u64 = 64;
/// Gains within this factor count as equal.
const NO_BETTER: f32 = 1.1;
/// A scanned block must beat its victim by this factor: a swap within a loop only costs a fill.
const SCAN_MARGIN: f32 = 1.6;
/// Of the price.
const SPENT_BELOW: f32 = 0.8;
/// The active clients' floors take this part of the level together.
const FLOORS: u32 = 8;
/// Below its floor, a client's gains count this many times. So a floor is not filled with junk.
const FLOOR_WEIGHT: f32 = 16.0;
/// A client is active if it has read within this many times the capacity.
const ACTIVE: u64 = 4;

pub struct Victims {
    /// Blocks that gained less than the price when they were last used. They are tried first.
    spent: List,
    links: Links,
    is_spent: PerSlot<bool>,
    /// The next victim, or where to look for it, and the gain of the first of its run.
    hand: Option<(Slot, f32)>,
    sampled_at: u64,
    draws: u64,
    /// About the least gain of a block that is not spent.
    pub price: f32,
    floor: u32,
    floor_set_at: u64,
}

impl Victims {
    pub fn new(seat: Seat) -> Self {
        Self {
            spent: List::default(),
            links: Links::with_capacity(seat.reserved(seat.capacity)),
            is_spent: PerSlot::new(seat),
            hand: None,
            sampled_at: 0,
            draws: 0,
            price: 0.0,
            floor: 0,
            floor_set_at: 0,
        }
    }

    pub fn spent(&self) -> u32 {
        self.spent.len()
    }

    /// A new block has the slot.
    pub fn taken(&mut self, slot: Slot) {
        if let Some((hand, _)) = self.hand.as_mut().filter(|(hand, _)| *hand == slot) {
            hand.0 += 1;
        }
    }

    pub fn validate(&self, blocks: u32) -> Result<(), String> {
        self.links.validate(&self.spent)?;
        let marked = (0..blocks)
            .filter(|&slot| self.is_spent[Slot(slot)])
            .count();
        let listed = self
            .links
            .iter(&self.spent)
            .filter(|&slot| self.is_spent[Slot(slot)])
            .count();
        check(
            marked == listed && listed == self.spent.len() as usize,
            "spent blocks are listed",
        )
    }

    pub fn mark(&mut self, slot: Slot, is_spent: bool) {
        if std::mem::replace(&mut self.is_spent[slot], is_spent) {
            self.links.remove(&mut self.spent, slot.0);
        }
        if is_spent {
            self.links.push_hot(&mut self.spent, slot.0);
        }
    }
}

impl Mc2Plus {
    /// The slot that the block should take, if any.
    pub(super) fn room_for(&mut self, this: Use) -> Option<Slot> {
        match self.has_bounds {
            true => self.room_within_bounds(this),
            false => self.room_by_gain(this),
        }
    }

    pub(super) fn room_by_gain(&mut self, this: Use) -> Option<Slot> {
        if let Some(unused) = self.residents.directory.unused_slot() {
            return Some(unused);
        }
        let (victim, least) = self.victim()?;
        self.is_worth(this, least).then_some(victim)
    }

    /// Whether the block should replace one with this gain.
    pub(super) fn is_worth(&self, this: Use, least: f32) -> bool {
        let gain = self.classes[this.class].gains[0]
            * self.weight(this.request.client, self.victims.floor);
        let margin = if this.kind == Kind::Scanned {
            SCAN_MARGIN
        } else {
            1.0
        };
        gain > margin * least
    }

    /// The block has just been used.
    pub(super) fn reconsider(&mut self, slot: Slot) {
        let is_spent = self.gain(slot) <= SPENT_BELOW * self.victims.price;
        self.victims.mark(slot, is_spent);
    }

    pub(super) fn review_floor(&mut self) {
        if self.now - self.victims.floor_set_at > self.clients.len().max(256) as u64 {
            let is_active =
                |read_at: &u64| self.now - read_at < ACTIVE * u64::from(self.ages.capacity);
            let active = self
                .clients
                .iter()
                .filter_map(|client| client.read_at)
                .filter(is_active)
                .count() as u32;
            self.victims.floor = if active > 1 {
                self.seat.capacity / FLOORS / active
            } else {
                0
            };
            self.victims.floor_set_at = self.now;
        }
    }

    fn weight(&self, client: ClientId, floor: u32) -> f32 {
        if self.residents.held(client) < floor {
            FLOOR_WEIGHT
        } else {
            1.0
        }
    }

    pub(super) fn gain(&self, slot: Slot) -> f32 {
        let buffer = self.buffers[slot];
        let span = self.ages.span(self.now - buffer.used_at);
        let gain = buffer
            .class
            .map_or(0.0, |class| self.classes[class].gains[span]);
        // A little above the floor, or a client that has reached it would lose a block for each it gets.
        gain * self.weight(
            self.residents.directory.owner(slot),
            self.victims.floor + self.victims.floor / 4,
        )
    }

    pub(super) fn victim(&mut self) -> Option<(Slot, f32)> {
        let is_due = self.uses - self.victims.sampled_at > USES_PER_SAMPLE;
        if !is_due && let Some(spent) = self.oldest_spent() {
            return Some(spent);
        }
        let found = match self.next_of_run() {
            Some(next) if !is_due => Some(next),
            next => self.sample(next),
        };
        self.oldest_spent().or(found)
    }

    /// A new sample of the slots that have blocks.
    pub(super) fn draw(&mut self) -> impl Iterator<Item = Slot> + use<> {
        let (blocks, first) = (self.residents.directory.len() as usize, self.victims.draws);
        self.victims.draws += SAMPLE;
        (first..self.victims.draws)
            .filter(move |_| blocks > 0)
            .map(move |draw| Slot(spread(draw, blocks) as u32))
    }

    fn oldest_spent(&mut self) -> Option<(Slot, f32)> {
        // One lesson can lift most of the level above the price, and no request should unmark it all.
        const MOST_UNMARKED: usize = 32;
        for _ in 0..MOST_UNMARKED {
            let slot = Slot(self.victims.spent.coldest()?);
            match self.gain(slot) {
                gain if gain <= self.victims.price => return Some((slot, gain)),
                _ => self.victims.mark(slot, false),
            }
        }
        None
    }

    fn next_of_run(&mut self) -> Option<(Slot, f32)> {
        const LOOK_AHEAD: usize = 8;
        let (hand, first) = self.victims.hand?;
        let next = (hand.0..self.residents.directory.len())
            .take(LOOK_AHEAD)
            .map(Slot);
        let mut next = next.map(|slot| (slot, self.gain(slot)));
        let (slot, gain) = next.find(|&(_, gain)| gain <= NO_BETTER * first)?;
        self.victims.hand = Some((slot, first));
        Some((slot, gain))
    }

    /// Keeps to `current`, unless the sample has a worse block.
    fn sample(&mut self, current: Option<(Slot, f32)>) -> Option<(Slot, f32)> {
        const NEWEST_WEIGHT: f32 = 1.0 / 8.0;
        self.victims.sampled_at = self.uses;
        let gains = self
            .draw()
            .filter(|&slot| !self.victims.is_spent[slot])
            .map(|slot| (slot, self.gain(slot)));
        let Some((slot, gain)) = gains.min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return current;
        };
        self.victims.price += NEWEST_WEIGHT * (gain - self.victims.price);
        if current.is_some_and(|(_, own)| own <= NO_BETTER * gain) {
            return current;
        }
        self.victims.hand = Some((slot, gain));
        self.victims.hand
    }
}
