//! A session of a proxy that has a cache level of its own, between the instances and the server.

use std::sync::Arc;

use mlcache_daemon::{Session, buffers, refuse};
use mlcache_level::{Level, Storing};
use mlcache_policy::{Arrival, Tag, Wants};
use mlcache_protocol::{
    Answer, Frame, Header, InstanceId, Kind, Offer, PAGE_BYTES, Page, Placement, ProtocolError,
    ProxyLevel, ReadItem, Report, Source, StoreItem,
};
use parking_lot::Mutex;
use zerocopy::FromBytes;

use crate::breaker::Upstream;
use crate::relay::Relay;

pub struct Cache {
    pub level: Level,
    /// As the server last said.
    pub server_refuses_demotions: bool,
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
    // Scratch space for one read.
    local: Vec<(Local, Tag)>,
    hits: Vec<u8>,
    missed: Vec<ReadItem>,
}

impl CachingSession {
    pub fn new(cache: Arc<Mutex<Cache>>, relay: Relay) -> Self {
        Self {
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
            let local = match reading.page {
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
        let upstream = self.relay.upstream.clone();
        let mut fetched = self.relay.read(header, &self.missed).await;
        let mut hits = <[Page]>::ref_from_bytes(&self.hits).into_iter().flatten();
        let mut cache = self.cache.lock();
        fetched
            .departures()
            .for_each(|block| cache.level.departed(block));
        let answers = items.iter().zip(&self.local).map(|(item, (local, tag))| {
            if matches!(local, Local::Hit) {
                return hits.next().map_or(Relay::UNAVAILABLE, |page| {
                    Answer::hit(Source::Proxy, *tag, page)
                });
            }
            let mut answer = fetched.next().unwrap_or(Relay::UNAVAILABLE);
            answer.tag = answer.tag.max(*tag);
            match (local, answer.page) {
                (Local::Wanted, None) => answer.source = Source::Wanted,
                (Local::Wanted, Some(page)) => {
                    let offer = Offer::new(item.page, Arrival::Fill(item.mode()), item.scan);
                    cache.keep(&upstream, header.instance, &offer.tagged(answer.tag), page);
                }
                _ => {}
            }
            answer
        });
        let write = |out: &mut Vec<u8>| answers.for_each(|answer| answer.write(out));
        header.reply(Kind::Answers).write_with(reply, write);
    }

    fn store(&self, instance: InstanceId, StoreItem { offer, bytes }: &StoreItem) {
        let (upstream, mut cache) = (&self.relay.upstream, self.cache.lock());
        let Storing { kept, onward } = cache.keep(upstream, instance, offer, bytes);
        // The server may want a fill or a write that is kept here too, if other hosts share the page.
        if offer.arrival() != Arrival::Demote || !(kept || cache.server_refuses_demotions) {
            pass_down(upstream, instance, &onward, bytes);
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
        // Without the server, this level still serves.
        let mut placement: Placement = self.relay.report(header, &report).await.unwrap_or_default();
        self.cache.lock().server_refuses_demotions = placement.refuses_demotions;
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
                    self.cache.lock().level.written(instance, item);
                }
                self.relay.handle(frame, reply).await?;
            }
            Kind::Report => self.report(header, Report::decode(frame)?, reply).await,
            _ => self.relay.handle(frame, reply).await?,
        }
        self.relay.release();
        buffers::give_back(&mut self.hits);
        Ok(())
    }
}

impl Cache {
    /// Offers a page to this level, and demotes the one that makes room.
    fn keep(
        &mut self,
        upstream: &Upstream,
        from: InstanceId,
        offer: &Offer,
        page: &Page,
    ) -> Storing {
        let demote = |owner: InstanceId, evicted: &Offer, bytes: &Page| {
            if !self.server_refuses_demotions {
                pass_down(upstream, owner, evicted, bytes);
            }
        };
        self.level.store(from, offer, page, demote)
    }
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
