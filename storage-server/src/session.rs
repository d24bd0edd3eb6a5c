//! Answers frames from the last level: a miss here means that the instance reads its file.

use std::sync::Arc;

use mlcache_daemon::{Session, refuse};
use mlcache_level::Level;
use mlcache_policy::Tag;
use mlcache_protocol::{
    Answer, Answers, Frame, InstanceId, Kind, MAX_DEPARTURES, Placement, ProtocolError,
    RangePlacement, ReadItem, Report, Source, StoreItem, TraceItem,
};
use parking_lot::Mutex;

use crate::recording::Recording;

pub struct Server {
    pub level: Level,
    pub recording: Recording,
}

pub struct ServerSession(pub Arc<Mutex<Server>>);

impl Session for ServerSession {
    async fn handle(&mut self, frame: Frame<'_>, reply: &mut Vec<u8>) -> Result<(), ProtocolError> {
        let (header, instance) = (frame.header, frame.header.instance);
        let Server { level, recording } = &mut *self.0.lock();
        match header.kind {
            Kind::Read => {
                let items = frame.items()?;
                let write = |out: &mut Vec<u8>| answer(level, instance, items, out);
                header.reply(Kind::Answers).write_with(reply, write);
            }
            Kind::Store => {
                for StoreItem { offer, bytes } in frame.items()? {
                    level.store(instance, offer, bytes, |_, _, _| {});
                }
            }
            Kind::Written => frame
                .items()?
                .iter()
                .for_each(|item| level.written(instance, item)),
            Kind::Report => match level.report(instance, &Report::decode(frame)?) {
                Ok(placed) => {
                    recording.add(frame);
                    let placement = Placement {
                        ranges: placed.ranges.into_iter().map(on_the_wire).collect(),
                        others: placed.others,
                        refuses_demotions: !level.takes_demotions(),
                        tracing: recording.is_on(),
                    };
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

fn answer(level: &mut Level, instance: InstanceId, items: &[ReadItem], out: &mut Vec<u8>) {
    for item in items {
        let reading = level.read(instance, item);
        let answer = match reading.page {
            Some(page) => Answer::hit(Source::Server, reading.tag, page),
            None if reading.wanted => Answer::miss(Source::Wanted, reading.tag),
            None => Answer::miss(Source::Miss, reading.tag),
        };
        answer.write(out);
    }
    // Only a ULC client tags its reads, and only it expects notices.
    if items.iter().any(|item| item.tag != Tag::NONE) {
        let departures = std::iter::from_fn(|| level.next_departure(instance));
        (departures.take(MAX_DEPARTURES)).for_each(|block| Answers::write_departure(out, block));
    }
}

fn on_the_wire(placed: mlcache_policy::RangePlacement) -> RangePlacement {
    RangePlacement {
        server_allocated: placed.allocated,
        server_cached: placed.cached,
        shared: placed.shared,
        wants: placed.wants,
        ..RangePlacement::default()
    }
}
