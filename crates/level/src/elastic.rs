//! A level whose memory grows and shrinks while it serves.
//!
//! A policy that [resizes](mlcache_policy::PolicyName::resizes) gives up its worst pages. Any other is built for
//! the largest size and is not told: its slots beyond the present size hold no page, and reads of them miss.

use std::sync::Arc;

use mlcache_config::Size;
use mlcache_policy::{Removal, Slot};
use mlcache_pool::Backing;
use mlcache_protocol::PageRequest;

use crate::{Level, bytes_per_page};

/// So many reads of slots without a page can wait for their fills.
const MOST_REFILLS: usize = 256;

/// The pages that the policy believes to be in slots which have lost their memory and got it back.
#[derive(Default)]
pub(crate) struct Refills(Vec<(PageRequest, Slot)>);

impl Refills {
    pub fn expect(&mut self, page: PageRequest, slot: Slot) {
        if self.0.len() == MOST_REFILLS {
            self.0.remove(0);
        }
        self.0.push((page, slot));
    }

    pub fn take(&mut self, page: &PageRequest) -> Option<Slot> {
        let place = self.0.iter().position(|(expected, _)| expected == page)?;
        Some(self.0.remove(place).1)
    }
}

impl Level {
    pub fn is_elastic(&self) -> bool {
        self.is_elastic
    }

    /// The memory file, if there is one. Provide for slots before they are added, and release them after.
    pub fn backing(&self) -> Option<Arc<Backing>> {
        self.arena.pool.backing().cloned()
    }

    /// The greatest capacity that it can have, and the number of slots in its file.
    pub fn most_capacity(&self) -> u32 {
        self.arena.pool.slots()
    }

    /// What its present capacity takes, with the bookkeeping.
    pub fn memory(&self) -> Size {
        Size(u64::from(self.capacity()) * bytes_per_page(self.policy_name))
    }

    /// The slots that its policy has not used yet.
    pub fn unused(&self) -> u32 {
        self.capacity().saturating_sub(self.policy.occupied())
    }

    /// Each slot that goes may cost the copy of a page, so shrink a locked level in small steps.
    pub fn set_capacity(&mut self, capacity: u32) {
        let capacity = capacity.clamp(1, self.most_capacity());
        let mut move_page = |Removal { victim, last }: Removal| self.arena.move_page(last, victim);
        self.policy.resize(capacity, &mut move_page);
        self.arena.set_capacity(capacity);
        if let Some(sizing) = &mut self.sizing {
            sizing.resize(capacity);
        }
    }

    /// The share of its reads that each page of its less useful half turns into hits. `None` until that is known.
    pub fn marginal_hit_ratio(&self) -> Option<f64> {
        let predictions = self.sizing.as_ref()?.predictions();
        let at = |factor: f64| predictions.iter().find(|at| at.factor == factor)?.hit_ratio;
        Some((at(1.0)? - at(0.5)?).max(0.0) / (f64::from(self.capacity()) / 2.0))
    }

    /// Counts the reads since its daemon started.
    pub fn reads(&self) -> u64 {
        self.totals.reads
    }
}
