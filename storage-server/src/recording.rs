//! Holds the instances' events and reports until `mlcache trace` fetches them.

use std::collections::VecDeque;

use mlcache_level::Level;
use mlcache_protocol::{
    Frame, Happening, Header, Kind, MAX_BODY_BYTES, MAX_LISTED_SLOTS, TraceItem, TraceRequest,
};
use tracing::debug;
use zerocopy::IntoBytes;

const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// A recorder asks many times a second.
const SECONDS_UNTIL_ABANDONED: u32 = 5;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("another trace is being recorded from this server")]
    Busy,
    #[error(
        "the server has restarted, or heard nothing from the recorder for {SECONDS_UNTIL_ABANDONED} seconds"
    )]
    Lapsed,
}

#[derive(Default)]
pub struct Recording(Option<Backlog>);

#[derive(Default)]
struct Backlog {
    recorder: u64,
    /// Whole frames, joined into batches that each fit in a reply.
    batches: VecDeque<Vec<u8>>,
    bytes: usize,
    lost_events: u64,
    silent_seconds: u32,
}

impl Recording {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Takes a Traced or a Report frame that is known to be valid.
    pub fn add(&mut self, frame: Frame<'_>) {
        let Some(backlog) = &mut self.0 else { return };
        if backlog.bytes > MAX_BACKLOG_BYTES {
            if frame.header.kind == Kind::Traced {
                backlog.lost_events += (frame.body.len() / size_of::<TraceItem>()) as u64;
            }
            return;
        }
        let has_room = |batch: &Vec<u8>| batch.len() + frame.body.len() <= MAX_BODY_BYTES;
        let mut batch = backlog
            .batches
            .pop_back_if(|batch| has_room(batch))
            .unwrap_or_default();
        backlog.bytes -= batch.len();
        frame.header.write(&mut batch, frame.body);
        backlog.bytes += batch.len();
        backlog.batches.push_back(batch);
    }

    /// Appends the reply.
    pub fn serve(
        &mut self,
        header: Header,
        request: TraceRequest,
        level: &Level,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        if !request.start && !self.is_on() {
            return Err(Refusal::Lapsed);
        }
        let backlog = self.0.get_or_insert_with(|| {
            debug!("recording a trace");
            Backlog {
                recorder: request.recorder,
                ..Backlog::default()
            }
        });
        if backlog.recorder != request.recorder {
            return Err(Refusal::Busy);
        }
        backlog.silent_seconds = 0;
        header.reply(Kind::Trace).write_with(reply, |out| {
            out.extend(backlog.lost_events.to_le_bytes());
            if let Some(first) = request.first_slot {
                list_residents(level, first, out);
            } else if let Some(batch) = backlog.batches.pop_front() {
                backlog.bytes -= batch.len();
                out.extend(batch);
            }
        });
        if request.stop {
            self.stop();
        }
        Ok(())
    }

    /// Call once a second.
    pub fn tick(&mut self) {
        if let Some(backlog) = &mut self.0 {
            backlog.silent_seconds += 1;
            if backlog.silent_seconds > SECONDS_UNTIL_ABANDONED {
                self.stop();
            }
        }
    }

    fn stop(&mut self) {
        debug!("stopped recording");
        self.0 = None;
    }
}

fn list_residents(level: &Level, first_slot: u32, out: &mut Vec<u8>) {
    let slots = first_slot..first_slot.saturating_add(MAX_LISTED_SLOTS);
    for (instance, page) in level.residents(slots) {
        let (kind, request) = (Kind::Traced, 0);
        let item = TraceItem::new(page, Happening::Resident, false);
        Header {
            kind,
            request,
            instance,
        }
        .write(out, item.as_bytes());
    }
}
