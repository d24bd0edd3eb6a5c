//! A session of a proxy that has a cache level of its own, between the instances and the server.

use std::sync::Arc;

use mlcache_daemon::{Holder, Reply, Session, buffers, give_pool, refuse};
use mlcache_level::{Level, Offered, Storing};
use mlcache_policy::{Arrival, Tag, Wants};
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answer, Frame, HEADER_BYTES, Header, InstanceId, Kind, Offer, PAGE_BYTES,
    Page, Placement, PoolInfo, ProtocolError, ProxyLevel, ReadItem, Report, Source, StoreItem,
};
use parking_lot::Mutex;
use zerocopy::FromBytes;

use crate::calls::UNAVAILABLE;
use crate::relay::Relay;
use crate::ring::Ring;

struct Cache {
    level: Level,
    /// As the server last said.
    server_refuses_demotions: bool,
}

#[derive(Clone)]
pub struct OwnLevel(Arc<Mutex<Cache>>);

impl OwnLevel {
    pub fn new(level: Level) -> Self {
        Self(Arc::new(Mutex::new(Cache {
            level,
            server_refuses_demotions: false,
        })))
    }
}

impl Holder for OwnLevel {
    fn with_level<T>(&self, work: impl FnOnce(&mut Level) -> T) -> T {
        work(&mut self.0.lock().level)
    }
}

/// What the proxy's own level said to one item of a read.
enum Local {
    /// The page is next in `hits`.
    Hit,
    Wanted,
    Miss,
}

pub struct CachingSession {
    cache: Arc<Mutex<Cache>>,
    relay: Relay,
    reads_directly: bool,
    // Scratch space for one read.
    local: Vec<(Local, Tag)>,
    hits: Vec<u8>,
    missed: Vec<ReadItem>,
}

impl CachingSession {
    pub fn new(OwnLevel(cache): OwnLevel, relay: Relay, reads_directly: bool) -> Self {
        Self {
            reads_directly,
            cache,
            relay,
            local: Vec::new(),
            hits: Vec::new(),
            missed: Vec::new(),
        }
    }

    fn read_locally(&mut self, instance: InstanceId, items: &[ReadItem]) {
        self.local.clear();
        buffers::make_room(&mut self.hits, items.len() * PAGE_BYTES);
        self.missed.clear();
        let level = &mut self.cache.lock().level;
        for item in items {
            let reading = level.read(instance, item);
            let local = match level.page(&reading) {
                Some(page) => {
                    self.hits.extend_from_slice(&page.0);
                    Local::Hit
                }
                None => {
                    self.missed.push(reading.onward);
                    if reading.wanted {
                        Local::Wanted
                    } else {
                        Local::Miss
                    }
                }
            };
            self.local.push((local, reading.tag));
        }
    }

    async fn read(&mut self, header: Header, items: &[ReadItem], reply: &mut Vec<u8>) {
        self.read_locally(header.instance, items);
        let ring = self.relay.servers.ring();
        let mut fetched = self.relay.calls.read(&ring, header, &self.missed).await;
        let mut hits = <[Page]>::ref_from_bytes(&self.hits).into_iter().flatten();
        let mut cache = self.cache.lock();
        fetched
            .departures()
            .for_each(|block| cache.level.departed(block));
        let answers = items.iter().zip(&self.local).map(|(item, (local, tag))| {
            if matches!(local, Local::Hit) {
                return hits
                    .next()
                    .map_or(UNAVAILABLE, |page| Answer::hit(Source::Proxy, *tag, page));
            }
            let mut answer = fetched.next().unwrap_or(UNAVAILABLE);
            answer.tag = answer.tag.max(*tag);
            match (local, answer.page) {
                (Local::Wanted, None) => answer.source = Source::Wanted,
                (Local::Wanted, Some(page)) => {
                    let offer = Offer::new(item.page, Arrival::Fill(item.mode()), item.scan);
                    cache.keep(&ring, header.instance, &offer.tagged(answer.tag), page);
                }
                _ => {}
            }
            answer
        });
        buffers::make_room(
            reply,
            HEADER_BYTES + items.len() * (ANSWER_HEAD_BYTES + PAGE_BYTES),
        );
        let write = |out: &mut Vec<u8>| answers.for_each(|answer| answer.write(out));
        header.reply(Kind::Answers).write_with(reply, write);
    }

    /// The server hears of those that it would have been asked for.
    fn note(&self, header: Header, items: &[ReadItem]) {
        let level = &mut self.cache.lock().level;
        let readings = items.iter().map(|item| level.read(header.instance, item));
        let missed = Vec::from_iter(
            readings
                .filter(|reading| reading.slot.is_none())
                .map(|reading| reading.onward),
        );
        if !missed.is_empty() {
            self.relay
                .servers
                .ring()
                .post(header, &missed, |item| &item.page.name);
        }
    }

    fn store(&self, instance: InstanceId, StoreItem { offer, bytes }: &StoreItem) {
        let (ring, mut cache) = (&self.relay.servers.ring(), self.cache.lock());
        let Storing { kept, onward, .. } = cache.keep(ring, instance, offer, bytes);
        // The server may want a fill or a write that is kept here too, if other hosts share the page.
        if offer.arrival() != Arrival::Demote || !(kept || cache.server_refuses_demotions) {
            pass_down(ring, instance, &onward, bytes);
        }
    }

    async fn report(&mut self, header: Header, mut report: Report, reply: &mut Vec<u8>) {
        report.proxy = None;
        let (own, blocks, directs) = {
            let level = &mut self.cache.lock().level;
            (
                level.report(header.instance, &report),
                level.capacity(),
                level.directs(),
            )
        };
        let own = match own {
            Ok(placed) => placed,
            Err(refusal) => return refuse(header, reply, refusal),
        };
        report.proxy = Some(ProxyLevel {
            blocks,
            life: own.life,
            allocated: own.ranges.iter().map(|range| range.allocated).collect(),
        });
        let ring = self.relay.servers.ring();
        // Without the server, this level still serves.
        let mut placement: Placement = self
            .relay
            .calls
            .report(&ring, header, &report)
            .await
            .unwrap_or_default();
        let mut cache = self.cache.lock();
        cache.server_refuses_demotions = placement.refuses_demotions;
        placement.pool_has_all = false;
        placement.pool = cache
            .level
            .pool()
            .filter(|_| self.reads_directly)
            .map(|(id, _)| id);
        for (range, hint) in placement.ranges.iter_mut().zip(&report.hints) {
            range.absent &= cache.level.lacks(hint.range);
        }
        let combine = |own: Wants, server: Wants| if directs { own } else { own.or(server) };
        placement
            .ranges
            .resize(own.ranges.len(), Default::default());
        for (range, own) in placement.ranges.iter_mut().zip(&own.ranges) {
            (range.proxy_allocated, range.proxy_cached) = (own.allocated, own.cached);
            range.wants = combine(own.wants, range.wants);
        }
        placement.others = combine(own.others, placement.others);
        header
            .reply(Kind::Placement)
            .write_message(reply, &placement);
    }
}

impl Session for CachingSession {
    async fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), ProtocolError> {
        let (header, instance) = (frame.header, frame.header.instance);
        match header.kind {
            Kind::Read => self.read(header, frame.items()?, reply).await,
            Kind::Store => frame
                .items()?
                .iter()
                .for_each(|item| self.store(instance, item)),
            Kind::Noted => self.note(header, frame.items()?),
            Kind::GetPool => {
                let level = &self.cache.lock().level;
                let info = PoolInfo {
                    capacity: level.capacity().into(),
                    source: Source::Proxy,
                };
                give_pool(
                    header,
                    reply,
                    level
                        .pool()
                        .filter(|_| self.reads_directly)
                        .map(|(_, file)| (info, file)),
                );
            }
            Kind::Written => {
                for item in frame.items()? {
                    self.cache.lock().level.written(instance, item);
                }
                self.relay.handle(frame, reply).await?;
            }
            Kind::Report => self.report(header, Report::decode(frame)?, reply).await,
            _ => self.relay.handle(frame, reply).await?,
        }
        self.relay.calls.release();
        buffers::give_back(&mut self.hits);
        Ok(())
    }
}

impl Cache {
    /// Offers a page to this level, and demotes the one that makes room.
    fn keep<'a>(
        &mut self,
        ring: &Ring,
        from: InstanceId,
        offer: &'a Offer,
        page: &'a Page,
    ) -> Storing<'a> {
        let demote = |owner: InstanceId, evicted: &Offer, bytes: &Page| {
            if !self.server_refuses_demotions {
                pass_down(ring, owner, evicted, bytes);
            }
        };
        self.level.store(from, Offered::check(offer, page), demote)
    }
}

fn pass_down(ring: &Ring, instance: InstanceId, offer: &Offer, page: &Page) {
    let (kind, request) = (Kind::Store, 0);
    ring.0[ring.owner(&offer.page.name)].post(
        Header {
            kind,
            request,
            instance,
        },
        |out| offer.write(out, page),
    );
}
