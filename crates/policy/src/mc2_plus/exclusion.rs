//! Whether a range's blocks should be demoted, or else kept here while the level above has them.

use super::Mc2Plus;
use crate::{ClientId, Stored};

/// What a demotion costs, as a part of what a hit saves. The papers' prices give the same.
const DEMOTION_COST: f32 = 0.02;
/// Demotions are judged after so many.
const TRIAL: u32 = 256;
/// The trial fails if a smaller share of them is kept.
const FEWEST_PLACED: f32 = 0.05;
/// After a failed trial, none begins for this many times the capacity, in reads.
const REST: u64 = 16;
const PRIVATE_RETURNS: f32 = 0.7;

pub struct Exclusion {
    is_on: bool,
    /// The share of reads that come from the client that used the block last.
    own_returns: f32,
    /// Blocks that both levels may still have from before the demotions began. Their demotions find
    /// them here, which says nothing of the later ones.
    in_both: u32,
    demotions: u32,
    placed: u32,
    rests_until: u64,
}

impl Default for Exclusion {
    fn default() -> Self {
        Self {
            is_on: false,
            own_returns: 1.0,
            in_both: 0,
            demotions: 0,
            placed: 0,
            rests_until: 0,
        }
    }
}

impl Exclusion {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Clients seldom read each other's blocks.
    pub fn is_private(&self) -> bool {
        self.own_returns > PRIVATE_RETURNS
    }

    pub fn note_return(&mut self, is_own: bool) {
        const NEWEST_WEIGHT: f32 = 1.0 / 128.0;
        self.own_returns += NEWEST_WEIGHT * (f32::from(is_own) - self.own_returns);
    }

    pub fn note_demotion(&mut self, stored: Stored) {
        if stored == Stored::Present && self.in_both > 0 {
            self.in_both -= 1;
            return;
        }
        let is_placed = matches!(stored, Stored::Placed { .. });
        self.demotions = self.demotions.saturating_add(1);
        self.placed = self.placed.saturating_add(is_placed.into());
    }

    /// `rent` is the hits that a slot would bring while the level above has a block.
    fn review(&mut self, rent: f32, has_misses: bool, now: u64, capacity: u32) {
        let saving = rent * self.own_returns / DEMOTION_COST;
        if self.demotions >= TRIAL {
            if (self.placed as f32) < FEWEST_PLACED * self.demotions as f32 {
                self.rests_until = now + REST * u64::from(capacity);
            }
            (self.demotions, self.placed) = (0, 0);
        }
        let pays = if self.is_on {
            saving > 1.0
        } else {
            saving > 2.0 && has_misses
        };
        self.is_on = pays && now >= self.rests_until;
    }
}

impl Mc2Plus {
    /// The client is about to be told.
    pub(super) fn review_exclusion(&mut self, client: ClientId) {
        // Each read takes a buffer above, so a block stays there for about a round of them all.
        let stay: f32 = self
            .clients
            .iter()
            .map(|client| client.above_blocks as f32)
            .sum();
        let (rent, has_misses) = (stay * self.victims.price, self.miss_ratio > DEMOTION_COST);
        for range in Vec::from_iter(self.ranges.hinted_by(client).chain([self.ranges.unhinted])) {
            let was_on = self.ranges[range].exclusion.is_on;
            self.ranges[range]
                .exclusion
                .review(rent, has_misses, self.now, self.ages.capacity);
            if self.ranges[range].exclusion.is_on && !was_on {
                let cached = self.blocks_of(&self.ranges[range]);
                self.ranges[range].exclusion.in_both = cached.min(stay as u32);
            }
        }
    }
}
