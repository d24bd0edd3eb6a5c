//! The instance's side of `mlcache trace`. Events tell what happened, whatever the tier's policy
//! made of it, so that any policy can be replayed on them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mlcache_protocol::{Happening, PageRequest, TraceItem};
use zerocopy::FromZeros;

use super::Shared;

pub const QUEUED_EVENTS: usize = 65_536;
/// In waking the worker, this many events count as much as a page.
const EVENTS_PER_PAGE: usize = 32;

#[derive(FromZeros)]
pub struct Tracing {
    /// The server is recording.
    pub is_on: AtomicBool,
    /// Events that found the queue full, or were not sent.
    pub lost_events: AtomicU64,
}

impl Shared {
    pub fn is_tracing(&self) -> bool {
        self.tracing.is_on.load(Relaxed) && self.link.is_up()
    }

    pub fn trace(&self, page: PageRequest, happening: Happening, scan: bool) {
        if !self.is_tracing() {
            return;
        }
        if self
            .events
            .push(|item| *item = TraceItem::new(page, happening, scan))
        {
            self.alarm.queued(self.waiting_events());
        } else {
            self.tracing.lost_events.fetch_add(1, Relaxed);
        }
    }

    /// In pages' worth.
    pub fn waiting_events(&self) -> usize {
        self.events.waiting().div_ceil(EVENTS_PER_PAGE)
    }
}
