//! Answers frames from the last level: a miss here means that the instance reads its file.

use std::io::IoSlice;
use std::sync::Arc;

use arrayvec::ArrayVec;
use mlcache_daemon::{Reply, Session, give_pool, refuse};
use mlcache_level::{Level, Offered, Pinned, Refusal};
use mlcache_policy::Tag;
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answers, Frame, Header, InstanceId, Kind, MAX_DEPARTURES, MAX_PAGES,
    PAGE_BYTES, Placement, PoolInfo, ProtocolError, RangePlacement, ReadItem, Report, Source,
    StoreItem, TraceItem,
};
use parking_lot::Mutex;

use crate::recording::Recording;

pub struct Server {
    pub level: Level,
    pub recording: Recording,
}

pub struct ServerSession {
    pub server: Arc<Mutex<Server>>,
    pub reads_directly: bool,
}

impl Session for ServerSession {
    async fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), ProtocolError> {
        match frame.header.kind {
            Kind::Read => answer(&self.server, frame.header, frame.items()?, reply),
            Kind::Store => {
                for StoreItem { offer, bytes } in frame.items()? {
                    let offered = Offered::check(offer, bytes);
                    let storing = self.server.lock().level.store(
                        frame.header.instance,
                        offered,
                        |_, _, _| {},
                    );
                    drop(storing);
                }
            }
            _ => self.handle_locked(frame, reply)?,
        }
        Ok(())
    }
}

impl ServerSession {
    /// The frames that move no page.
    fn handle_locked(&self, frame: Frame<'_>, reply: &mut Reply<'_>) -> Result<(), ProtocolError> {
        let (header, instance) = (frame.header, frame.header.instance);
        let Server { level, recording } = &mut *self.server.lock();
        match header.kind {
            Kind::Noted => {
                for item in frame.items()? {
                    level.read(instance, item);
                }
            }
            Kind::GetPool => {
                let info = PoolInfo {
                    capacity: level.capacity().into(),
                    source: Source::Server,
                };
                let pool = level.pool().filter(|_| self.reads_directly);
                give_pool(header, reply, pool.map(|(_, file)| (info, file)));
            }
            Kind::Written => frame
                .items()?
                .iter()
                .for_each(|item| level.written(instance, item)),
            Kind::Report => match place(level, instance, &Report::decode(frame)?) {
                Ok(mut placement) => {
                    recording.add(frame);
                    placement.tracing = recording.is_on();
                    placement.pool = placement.pool.filter(|_| self.reads_directly);
                    header
                        .reply(Kind::Placement)
                        .write_message(reply, &placement);
                }
                Err(refusal) => refuse(header, reply, refusal),
            },
            Kind::GetStatus => header
                .reply(Kind::Status)
                .write_message(reply, &level.status()),
            Kind::Traced => {
                frame.items::<TraceItem>()?;
                recording.add(frame);
            }
            Kind::GetTrace => {
                if let Err(refusal) = recording.serve(header, frame.message()?, level, reply) {
                    refuse(header, reply, refusal);
                }
            }
            other => return Err(ProtocolError::Unexpected(other)),
        }
        Ok(())
    }
}

/// The pages go to the socket straight from the level's memory, once that is unlocked.
fn answer(server: &Mutex<Server>, request: Header, items: &[ReadItem], reply: &mut Reply<'_>) {
    let mut readings = ArrayVec::<([u8; ANSWER_HEAD_BYTES], Option<Pinned>), MAX_PAGES>::new();
    let mut server = server.lock();
    let level = &mut server.level;
    for item in items {
        let reading = level.read(request.instance, item);
        let source = match reading.slot {
            Some(_) => Source::Server,
            None if reading.wanted => Source::Wanted,
            None => Source::Miss,
        };
        readings.push(([source as u8, reading.tag.0], level.page(&reading)));
    }
    let mut notices = Vec::new();
    // Only a ULC client tags its reads, and only it expects notices.
    if items.iter().any(|item| item.tag != Tag::NONE) {
        let departures = std::iter::from_fn(|| level.next_departure(request.instance));
        (departures.take(MAX_DEPARTURES))
            .for_each(|block| Answers::write_departure(&mut notices, block));
    }
    drop(server);
    let hits = readings.iter().filter(|(_, page)| page.is_some()).count();
    let body_bytes = items.len() * ANSWER_HEAD_BYTES + hits * PAGE_BYTES + notices.len();
    let head = request.reply(Kind::Answers).encode(body_bytes);
    let mut parts = ArrayVec::<IoSlice<'_>, { 2 * MAX_PAGES + 2 }>::new();
    parts.push(IoSlice::new(&head));
    for (head, page) in &readings {
        parts.push(IoSlice::new(head));
        parts.extend(page.as_ref().map(|page| IoSlice::new(&page.0)));
    }
    parts.push(IoSlice::new(&notices));

    reply.send_parts(&mut parts);
}

fn place(level: &mut Level, instance: InstanceId, report: &Report) -> Result<Placement, Refusal> {
    let placed = level.report(instance, report)?;
    let ranges = placed
        .ranges
        .iter()
        .zip(&report.hints)
        .map(|(placed, hint)| RangePlacement {
            server_allocated: placed.allocated,
            server_cached: placed.cached,
            shared: placed.shared,
            wants: placed.wants,
            absent: level.lacks(hint.range),
            ..RangePlacement::default()
        });
    Ok(Placement {
        ranges: ranges.collect(),
        others: placed.others,
        refuses_demotions: !level.takes_demotions(),
        tracing: false,
        pool: level.pool().map(|(id, _)| id),
    })
}
