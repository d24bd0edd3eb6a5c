//! Answers frames from the last level: a miss here means that the instance reads its file.

use std::sync::Arc;

use mlcache_daemon::{Session, refuse};
use mlcache_level::Level;
use mlcache_protocol::{
    Answer, Frame, Kind, Placement, ProtocolError, RangePlacement, Report, Source, StoreItem,
};
use parking_lot::Mutex;

pub struct ServerSession(pub Arc<Mutex<Level>>);

impl Session for ServerSession {
    async fn handle(&mut self, frame: Frame<'_>, reply: &mut Vec<u8>) -> Result<(), ProtocolError> {
        let (header, instance) = (frame.header, frame.header.instance);
        let mut level = self.0.lock();
        match header.kind {
            Kind::Read => {
                let items = frame.items()?;
                header.reply(Kind::Answers).write_with(reply, |out| {
                    for item in items {
                        match level.read(instance, item) {
                            Ok(page) => Answer::hit(Source::Server, page).write(out),
                            Err(miss) => Answer::miss(miss).write(out),
                        }
                    }
                });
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
                Ok((ranges, others)) => {
                    let ranges = ranges.into_iter().map(on_the_wire).collect();
                    let placement = Placement { ranges, others };
                    header
                        .reply(Kind::Placement)
                        .write_message(reply, &placement);
                }
                Err(refusal) => refuse(header, reply, refusal),
            },
            Kind::GetStatus => header
                .reply(Kind::Status)
                .write_message(reply, &level.status()),
            other => return Err(ProtocolError::Unexpected(other)),
        }
        Ok(())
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
