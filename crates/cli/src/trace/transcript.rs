//! Turns the instances' frames into the lines of a trace.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufWriter};
use std::time::{Duration, Instant};

use mlcache_config::Size;
use mlcache_protocol::{
    Frame, Happening, InstanceId, Kind, RangeName, Report, TraceItem, WriteCause,
};
use mlcache_trace::{Hints, Line, Outcome, Page, Writer};

/// As long as a server waits for a silent instance.
const UNTIL_GONE: Duration = Duration::from_secs(15);

struct Instance {
    client: u32,
    /// `None` once it has gone.
    reported_at: Option<Instant>,
    lost_events: u64,
}

pub struct Transcript {
    writer: Writer<BufWriter<File>>,
    instances: HashMap<InstanceId, Instance>,
    ranges: HashMap<RangeName, u64>,
    /// A policy can place an instance's pages only once it has that instance's hints.
    residents: HashMap<InstanceId, Vec<TraceItem>>,
    /// Each client's latest, until some event makes them matter. So an idle cache writes nothing.
    hints: Vec<(u32, Hints<u64>)>,
    /// Keeps a version from being a fingerprint of its page.
    salt: RandomState,
    reads: u64,
    lost_events: u64,
}

impl Transcript {
    pub fn new(writer: Writer<BufWriter<File>>) -> Self {
        Self {
            writer,
            instances: HashMap::new(),
            ranges: HashMap::new(),
            residents: HashMap::new(),
            hints: Vec::new(),
            salt: RandomState::new(),
            reads: 0,
            lost_events: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.writer.is_full()
    }

    pub fn has_heard(&self, instance: InstanceId) -> bool {
        self.instances.contains_key(&instance)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }

    pub fn summary(&self) -> String {
        let (size, instances) = (Size(self.writer.bytes()), self.instances.len());
        let plural = if instances == 1 { "" } else { "s" };
        format!(
            "{} reads of {instances} instance{plural}, {size}",
            self.reads
        )
    }

    /// Also returns a summary.
    pub fn finish(self, lost_in_server: u64) -> (String, io::Result<()>) {
        let (mut summary, lost) = (
            self.summary(),
            self.lost_events.saturating_add(lost_in_server),
        );
        if self.is_full() {
            summary += "; stopped at --max-size";
        } else if self.reads == 0 {
            summary += "; only reads that miss shared_buffers and the OS cache are recorded";
        }
        if lost > 0 {
            summary += &format!("; {lost} events found a queue full, and were lost");
        }
        (summary, self.writer.finish(lost))
    }

    pub fn hold_residents(&mut self, frame: Frame<'_>) -> anyhow::Result<()> {
        let residents = self.residents.entry(frame.header.instance).or_default();
        residents.extend_from_slice(frame.items()?);
        Ok(())
    }

    pub fn add(&mut self, frame: Frame<'_>) -> anyhow::Result<()> {
        let id = frame.header.instance;
        match (frame.header.kind, self.instances.get(&id)) {
            (Kind::Report, _) => self.report(id, &Report::decode(frame)?)?,
            (_, Some(instance)) => self.events(instance.client, frame.items()?)?,
            // It has not reported yet, so these are left from an earlier recording.
            (_, None) => {}
        }
        Ok(())
    }

    fn report(&mut self, id: InstanceId, report: &Report) -> io::Result<()> {
        let (unused, lost_events) = (self.instances.len() as u32, report.lost_events);
        let instance = self.instances.entry(id).or_insert(Instance {
            client: unused,
            reported_at: None,
            lost_events,
        });
        let client = instance.client;
        let newly_lost =
            lost_events.saturating_sub(std::mem::replace(&mut instance.lost_events, lost_events));
        self.lost_events = self.lost_events.saturating_add(newly_lost);
        if instance.reported_at.replace(Instant::now()).is_none() {
            self.writer.write(&Line::Client(client, &report.name))?;
        }
        let hints = report
            .hints
            .iter()
            .map(|hint| Ok(hint.about(self.range(hint.range)?)));
        let (buffers, hints) = (report.buffers, hints.collect::<io::Result<_>>()?);
        self.hints.retain(|(other, _)| *other != client);
        self.hints.push((client, Hints { buffers, hints }));
        if let Some(residents) = self.residents.remove(&id) {
            self.events(client, &residents)?;
        }
        self.let_silent_ones_go()
    }

    fn let_silent_ones_go(&mut self) -> io::Result<()> {
        for instance in self.instances.values_mut() {
            if instance
                .reported_at
                .take_if(|at| at.elapsed() > UNTIL_GONE)
                .is_some()
            {
                self.hints.retain(|(client, _)| *client != instance.client);
                self.writer.write(&Line::Leave(instance.client))?;
            }
        }
        Ok(())
    }

    fn range(&mut self, name: RangeName) -> io::Result<u64> {
        let unused = self.ranges.len() as u64;
        let range = *self.ranges.entry(name).or_insert(unused);
        if range == unused {
            let RangeName {
                system,
                relation,
                part,
            } = name;
            let label = format!(
                "{system}/{}/{}/{}",
                relation.database,
                relation.relfilenode,
                part.as_str()
            );
            self.writer.write(&Line::Range(range, &label))?;
        }
        Ok(range)
    }

    fn events(&mut self, client: u32, items: &[TraceItem]) -> io::Result<()> {
        for (client, hints) in self.hints.drain(..) {
            self.writer.write(&Line::Hints(client, &hints))?;
        }
        for &TraceItem {
            name,
            version,
            happening,
            scan,
        } in items
        {
            let page = Page {
                client,
                range: self.range(name.range())?,
                block: (name.fork as u64) << 32 | u64::from(name.block()),
                version: self.salt.hash_one((name, version)) as u32,
            };
            let read = |outcome: Outcome| Line::Read {
                page,
                outcome,
                scan,
            };
            let line = match happening {
                Happening::ReadUnasked => read(Outcome::Unasked),
                Happening::ReadMissed => read(Outcome::Miss),
                Happening::ReadFromProxy => read(Outcome::Proxy),
                Happening::ReadFromServer => read(Outcome::Server),
                Happening::Evicted => Line::Evict(page),
                Happening::Overwritten => Line::Overwritten(page),
                Happening::Resident => Line::Resident(page),
                Happening::WrittenForEviction => Line::Write(page, WriteCause::Eviction),
                Happening::WrittenByBackgroundWriter => {
                    Line::Write(page, WriteCause::BackgroundWriter)
                }
                Happening::WrittenByCheckpoint => Line::Write(page, WriteCause::Checkpoint),
                Happening::WrittenInBulk => Line::Write(page, WriteCause::Bulk),
            };
            self.writer.write(&line)?;
            self.reads += u64::from(matches!(line, Line::Read { .. }) && !self.is_full());
        }
        Ok(())
    }
}
