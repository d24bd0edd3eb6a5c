//! Empties the queues of pages, notes of reads and writes, and trace events, a frame at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mlcache_outbox::Outbox;
use mlcache_policy::Arrival;
use mlcache_protocol::{Kind, MAX_EVENTS, MAX_NOTES, MAX_PAGES, MAX_WRITES, Offer, StoreItem};
use zerocopy::{Immutable, IntoBytes};

use super::CONTROL_TIMEOUT;
use super::uplink::Uplink;
use crate::shared::Shared;

pub struct Queues {
    shared: &'static Shared,
    body: Vec<u8>,
    /// The pages in `body`.
    offers: Vec<Offer>,
}

impl Queues {
    pub fn new(shared: &'static Shared) -> Self {
        Self {
            shared,
            body: Vec::with_capacity(MAX_PAGES * size_of::<StoreItem>()),
            offers: Vec::with_capacity(MAX_PAGES),
        }
    }

    pub fn waiting(&self) -> usize {
        self.shared
            .pages
            .waiting()
            .max(self.shared.writes.waiting())
            .max(self.shared.waiting_reads())
            .max(self.shared.waiting_events())
    }

    /// Returns whether there was anything. With the link down, it is dropped.
    pub fn send(&mut self, uplink: &mut Uplink) -> bool {
        // Notices free the room that the pages will need, so a page that is queued meanwhile waits.
        let pages = self.shared.pages.waiting().min(MAX_PAGES);
        self.send_notices(uplink) | self.send_pages(uplink, pages) | self.send_events(uplink)
    }

    /// Makes a body of up to `most` items, and returns how many.
    fn take<T: IntoBytes + Immutable>(&mut self, queue: &Outbox<'_, T>, most: usize) -> usize {
        self.body.clear();
        let mut append = |item: &mut T| self.body.extend_from_slice(item.as_bytes());
        std::iter::from_fn(|| queue.pop(&mut append))
            .take(most)
            .count()
    }

    fn send_notices(&mut self, uplink: &mut Uplink) -> bool {
        let reads = self.take(&self.shared.reads, MAX_NOTES);
        self.post(uplink, Kind::Noted);
        let writes = self.take(&self.shared.writes, MAX_WRITES);
        self.post(uplink, Kind::Written);
        reads + writes > 0
    }

    fn send_events(&mut self, uplink: &mut Uplink) -> bool {
        let taken = self.take(&self.shared.events, MAX_EVENTS);
        if !self.post(uplink, Kind::Traced) {
            self.shared
                .tracing
                .lost_events
                .fetch_add(taken as u64, Relaxed);
        }
        taken > 0
    }

    fn send_pages(&mut self, uplink: &mut Uplink, most: usize) -> bool {
        self.body.clear();
        self.offers.clear();
        let mut append = |StoreItem { offer, bytes }: &mut StoreItem| {
            // A buffer can differ from its file, in hint bits for one. Nobody would ask for that.
            if offer.arrival() != Arrival::Demote || bytes.digest() == offer.page.digest {
                offer.write(&mut self.body, bytes);
                self.offers.push(*offer);
            }
        };
        let pages = std::iter::from_fn(|| self.shared.pages.pop(&mut append));
        let taken = pages.take(most).count();
        let sent = self.post(uplink, Kind::Store);
        for offer in &self.offers {
            let relation = self.shared.relations.find(offer.page.name.range().relation);
            match offer.arrival() {
                _ if !sent => self.shared.count(relation, |all| &all.dropped, 1),
                Arrival::Demote => self.shared.count(relation, |all| &all.demotes, 1),
                Arrival::Fill(_) | Arrival::Write(_) => {
                    self.shared.count(relation, |all| &all.fills, 1)
                }
            }
        }
        taken > 0
    }

    fn post(&self, uplink: &mut Uplink, kind: Kind) -> bool {
        self.body.is_empty()
            || uplink.with(|connection| {
                let deadline = Instant::now() + CONTROL_TIMEOUT;
                connection.send(kind, &self.body, deadline).map(drop)
            })
    }
}
