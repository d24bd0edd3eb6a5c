//! A session of a proxy that has a cache level of its own, between the instances and the server.

use std::sync::Arc;

use mlcache_daemon::{Session, refuse};
use mlcache_level::Level;
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    Answer, Frame, Header, InstanceId, Kind, Offer, Page, PageRequest, Placement, ProtocolError,
    ReadItem, Report, Source, StoreItem,
};
use parking_lot::Mutex;

use crate::breaker::Upstream;
use crate::relay::Relay;

/// What the proxy's own level said to one item of a read.
enum Local {
    /// The page is next in `hits`.
    Hit,
    Wanted,
    Miss,
}

pub struct CachingSession {
    level: Arc<Mutex<Level>>,
    relay: Relay,
    // Scratch space for one read.
    local: Vec<Local>,
    hits: Vec<Page>,
    missed: Vec<ReadItem>,
}

impl CachingSession {
    pub fn new(level: Arc<Mutex<Level>>, relay: Relay) -> Self {
        Self {
            level,
            relay,
            local: Vec::new(),
            hits: Vec::new(),
            missed: Vec::new(),
        }
    }

    fn read_locally(&mut self, instance: InstanceId, items: &[ReadItem]) {
        self.local.clear();
        self.hits.clear();
        self.missed.clear();
        let mut level = self.level.lock();
        for item in items {
            self.local.push(match level.read(instance, item) {
                Ok(page) => {
                    self.hits.push(page.clone());
                    Local::Hit
                }
                // This level keeps the page, so the server need not.
                Err(Source::Wanted) => {
                    self.missed
                        .push(ReadItem::new(item.page, ReadMode::Read, item.scan));
                    Local::Wanted
                }
                Err(_) => {
                    self.missed.push(*item);
                    Local::Miss
                }
            });
        }
    }

    async fn read(&mut self, header: Header, items: &[ReadItem], reply: &mut Vec<u8>) {
        self.read_locally(header.instance, items);
        let upstream = self.relay.upstream.clone();
        let mut hits = self
            .hits
            .iter()
            .map(|page| Answer::hit(Source::Proxy, page));
        let mut fetched = self.relay.read(header, &self.missed).await;
        let answers = items
            .iter()
            .zip(&self.local)
            .filter_map(|(item, local)| match local {
                Local::Hit => hits.next(),
                Local::Miss => fetched.next(),
                Local::Wanted => fetched.next().map(|answer| {
                    let Some(page) = answer.page else {
                        return Answer::miss(Source::Wanted);
                    };
                    let offer = Offer::new(item.page, Arrival::Fill(item.mode()), item.scan);
                    keep(&self.level, &upstream, header.instance, &offer, page);
                    answer
                }),
            });
        let write = |out: &mut Vec<u8>| answers.for_each(|answer| answer.write(out));
        header.reply(Kind::Answers).write_with(reply, write);
    }

    fn store(&self, instance: InstanceId, StoreItem { offer, bytes }: &StoreItem) {
        let upstream = &self.relay.upstream;
        let kept = keep(&self.level, upstream, instance, offer, bytes);
        let onward = match offer.arrival() {
            arrival if !kept => arrival,
            // To the server, a page that is kept here was READ. It takes it if other hosts share it.
            Arrival::Fill(_) => Arrival::Fill(ReadMode::Read),
            Arrival::Demote => return,
        };
        pass_down(
            upstream,
            instance,
            &Offer::new(offer.page, onward, offer.scan),
            bytes,
        );
    }

    async fn report(&mut self, header: Header, mut report: Report, reply: &mut Vec<u8>) {
        let own = self.level.lock().report(header.instance, &report);
        let (own, own_others) = match own {
            Ok(placed) => placed,
            Err(refusal) => return refuse(header, reply, refusal),
        };
        for (hint, own) in report.hints.iter_mut().zip(&own) {
            hint.held_above = hint.held_above.saturating_add(own.allocated);
        }
        // Without the server, this level still serves.
        let mut placement: Placement = self.relay.report(header, &report).await.unwrap_or_default();
        placement.ranges.resize(own.len(), Default::default());
        for (range, own) in placement.ranges.iter_mut().zip(&own) {
            (range.proxy_allocated, range.proxy_cached) = (own.allocated, own.cached);
            range.wants = range.wants.or(own.wants);
        }
        placement.others = placement.others.or(own_others);
        header
            .reply(Kind::Placement)
            .write_message(reply, &placement);
    }
}

impl Session for CachingSession {
    async fn handle(&mut self, frame: Frame<'_>, reply: &mut Vec<u8>) -> Result<(), ProtocolError> {
        let (header, instance) = (frame.header, frame.header.instance);
        match header.kind {
            Kind::Read => self.read(header, frame.items()?, reply).await,
            Kind::Store => frame
                .items()?
                .iter()
                .for_each(|item| self.store(instance, item)),
            Kind::Written => {
                for item in frame.items()? {
                    self.level.lock().written(instance, item);
                }
                self.relay.handle(frame, reply).await?;
            }
            Kind::Report => self.report(header, Report::decode(frame)?, reply).await,
            _ => self.relay.handle(frame, reply).await?,
        }
        Ok(())
    }
}

/// Offers a page to this level, and demotes the one that makes room. Returns whether it was taken.
fn keep(
    level: &Mutex<Level>,
    upstream: &Upstream,
    from: InstanceId,
    offer: &Offer,
    page: &Page,
) -> bool {
    let demote = |owner: InstanceId, evicted: &PageRequest, bytes: &Page| {
        pass_down(
            upstream,
            owner,
            &Offer::new(*evicted, Arrival::Demote, false),
            bytes,
        );
    };
    level.lock().store(from, offer, page, demote)
}

fn pass_down(upstream: &Upstream, instance: InstanceId, offer: &Offer, page: &Page) {
    let (kind, request) = (Kind::Store, 0);
    upstream.post(
        Header {
            kind,
            request,
            instance,
        },
        |out| offer.write(out, page),
    );
}
