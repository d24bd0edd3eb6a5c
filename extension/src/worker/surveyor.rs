//! A background worker that learns the digests of relations whose pages the tier has and the page map
//! lacks, as after a crash or in a new replica. The sender starts it, and it ends once it is idle.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_page_map::{Folders, RelationFile};
use mlcache_protocol::{PAGE_BYTES, RelationName, Status};
use pgrx::bgworkers::{
    BackgroundWorkerBuilder, BackgroundWorkerStatus, BgWorkerStartTime, DynamicBackgroundWorker,
};
use pgrx::prelude::*;

use super::{CONTROL_TIMEOUT, process};
use crate::io::{Learn, known_blocks, survey_file};
use crate::postgres::data_directory;
use crate::settings;
use crate::shared::{self, OsCacheRole, Shared};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// While queries read the volume, the tier may be filling, so the survey looks at least this often.
const PAUSE_WHILE_MISSING: Duration = Duration::from_secs(1);
const IDLE_LIMIT: Duration = Duration::from_secs(300);
/// A relation is worth reading if the tier has at least one of this many of its blocks.
const SPARSEST: u64 = 64;

/// The sender's side. A survey begins when the link first comes up, and again when the tier takes the OS cache's
/// place, since the pages that came from there were never hashed.
#[derive(Default)]
pub struct Launcher {
    worker: Option<DynamicBackgroundWorker>,
    /// Whether the OS cache was replaced at the last look. `None` while a survey is owed.
    was_replaced: Option<bool>,
}

impl Launcher {
    pub fn review(&mut self, shared: &Shared) {
        if settings::SURVEY_BLOCKS_PER_SECOND.get() == 0 {
            self.was_replaced = None;
        } else if shared.link.is_up() && settings::is_enabled() {
            let is_replaced = shared.modes.role() == OsCacheRole::Replaced;
            let is_due = (self.was_replaced.replace(is_replaced))
                .is_none_or(|before| is_replaced && !before);
            let is_running = |worker: &DynamicBackgroundWorker| {
                matches!(
                    worker.pid(),
                    Ok(_) | Err(BackgroundWorkerStatus::NotYetStarted)
                )
            };
            if is_due && !self.worker.as_ref().is_some_and(is_running) {
                self.worker = launch();
            }
        }
    }
}

fn launch() -> Option<DynamicBackgroundWorker> {
    let worker = BackgroundWorkerBuilder::new("mlcache surveyor")
        .set_library("mlcache_hints")
        .set_function("mlcache_surveyor")
        // Before that, recovery opens every file to sync it, which drops what has been learnt of it.
        .set_start_time(BgWorkerStartTime::ConsistentState);
    let worker = worker.load_dynamic().ok();
    if worker.is_none() {
        log!("mlcache: there is no background survey, since max_worker_processes is used up");
    }
    worker
}

#[pg_guard]
#[unsafe(no_mangle)]
pub extern "C-unwind" fn mlcache_surveyor(_argument: pg_sys::Datum) {
    process::begin();
    if let Some(shared) = shared::get() {
        let _ended = Surveyor {
            shared,
            done: BTreeSet::new(),
            read_blocks: 0,
            next_read: Instant::now(),
            last_read: None,
        }
        .run();
    }
}

struct Surveyor {
    shared: &'static Shared,
    done: BTreeSet<RelationName>,
    read_blocks: u64,
    next_read: Instant,
    /// When the last read of this file began, and the queries' count of blocks from the volume then.
    last_read: Option<(Instant, u64)>,
}

/// What the tier has of one relation.
#[derive(Default)]
struct Cached {
    blocks: u64,
    is_shared: bool,
    hits: u64,
}

impl Surveyor {
    fn run(&mut self) -> ControlFlow<()> {
        let (mut pause, mut busy_at) = (FIRST_PAUSE, Instant::now());
        while busy_at.elapsed() < IDLE_LIMIT {
            let (before, started) = (self.read_blocks, Instant::now());
            self.round()?;
            if self.read_blocks > before {
                let (pages, took) = (self.read_blocks - before, started.elapsed());
                log!("mlcache: surveyed {pages} pages in the background, in {took:.1?}");
                (pause, busy_at) = (FIRST_PAUSE, Instant::now());
            }
            self.rest(pause)?;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        ControlFlow::Continue(())
    }

    fn rest(&self, pause: Duration) -> ControlFlow<()> {
        let (end, volume_reads) = (Instant::now() + pause, self.shared.modes.volume_reads());
        while Instant::now() < end && self.shared.modes.volume_reads() == volume_reads {
            rest_until(end.min(Instant::now() + PAUSE_WHILE_MISSING))?;
        }
        ControlFlow::Continue(())
    }

    fn round(&mut self) -> ControlFlow<()> {
        let Some(status) = self.status() else {
            return ControlFlow::Continue(());
        };
        let folders = data_directory().folders();
        for (relation, cached) in hottest_first(&status, self.shared.identity.system) {
            rest_until(Instant::now())?;
            if self.done.contains(&relation) || !self.is_worth_it(&folders, relation, &cached) {
                continue;
            }
            self.done.insert(relation);
            for (name, path) in folders.files(relation) {
                self.survey(name, &path)?;
            }
        }
        ControlFlow::Continue(())
    }

    fn status(&self) -> Option<Status> {
        (self.shared.link.is_up() && settings::ENABLED.get()).then_some(())?;
        let socket: PathBuf = settings::with_proxy_socket(Path::to_owned);
        let connection = Connection::unix(&socket, self.shared.identity.instance).ok()?;
        let mut connection = connection.unless(process::is_stopping);
        connection.status(Instant::now() + CONTROL_TIMEOUT).ok()
    }

    /// What this instance sent itself is no reason, so the tier must have clearly more than the map. Under a tier
    /// that has replaced the OS cache, the part of a shared relation that the map lacks counts too.
    fn is_worth_it(&self, folders: &Folders, relation: RelationName, cached: &Cached) -> bool {
        let (mut size, mut known) = (0, 0);
        for (name, path) in folders.files(relation) {
            if let Ok(status) = path.metadata() {
                size += status.len() / PAGE_BYTES as u64;
                known += known_blocks(self.shared, &status, name);
            }
        }
        let is_shared_here = cached.is_shared && self.shared.modes.role() == OsCacheRole::Replaced;
        let cached = cached.blocks.min(size);
        cached * SPARSEST >= size
            && (cached > known + known / 8 || is_shared_here && known < size - size / 8)
    }

    /// A file that cannot be read is skipped: it has been dropped, or a query will report it.
    fn survey(&mut self, name: RelationFile, path: &Path) -> ControlFlow<()> {
        let (shared, mut flow) = (self.shared, ControlFlow::Continue(()));
        self.last_read = None;
        let before_read = |blocks: u32| {
            flow = self.throttle(blocks);
            flow
        };
        let _skipped = File::open(path)
            .and_then(|open| survey_file(shared, &open, name, Learn::Unknown, before_read));
        flow
    }

    /// Any more than the map can describe would push out what was hotter.
    fn throttle(&mut self, blocks: u32) -> ControlFlow<()> {
        match u32::try_from(settings::SURVEY_BLOCKS_PER_SECOND.get()) {
            Ok(rate) => {
                rest_until(self.next_read)?;
                self.next_read = Instant::now() + Duration::from_secs(blocks.into()) / rate.max(1);
            }
            Err(_) => self.leave_queries_their_share()?,
        }
        self.read_blocks += u64::from(blocks);
        self.shared
            .modes
            .surveyed_blocks
            .fetch_add(blocks.into(), Relaxed);
        match self.read_blocks > settings::TRACKED_BLOCKS.get() as u64 {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    /// While queries wait for the volume too, the survey rests for as long as its last read took.
    fn leave_queries_their_share(&mut self) -> ControlFlow<()> {
        let volume_reads = || self.shared.modes.volume_reads();
        let contended = self
            .last_read
            .filter(|&(_, before)| volume_reads() > before);
        let before = volume_reads();
        rest_until(
            Instant::now() + contended.map_or(Duration::ZERO, |(began, _)| began.elapsed()),
        )?;
        self.last_read = Some((Instant::now(), before));
        ControlFlow::Continue(())
    }
}

/// Breaks if the worker is to end.
fn rest_until(time: Instant) -> ControlFlow<()> {
    while process::handle_signals() && settings::SURVEY_BLOCKS_PER_SECOND.get() != 0 {
        process::sleep(time.saturating_duration_since(Instant::now()));
        if Instant::now() >= time {
            return ControlFlow::Continue(());
        }
    }
    ControlFlow::Break(())
}

/// This cluster's relations: the shared ones first, and then by hits for each cached block.
fn hottest_first(status: &Status, system: u64) -> Vec<(RelationName, Cached)> {
    let mut relations = BTreeMap::<RelationName, Cached>::new();
    for cached in status
        .cached
        .iter()
        .filter(|cached| cached.range.system == system)
    {
        relations.entry(cached.range.relation).or_default().blocks += u64::from(cached.blocks);
    }
    for partition in &status.partitions {
        let range = partition.range.filter(|range| range.system == system);
        if let Some(cached) = range.and_then(|range| relations.get_mut(&range.relation)) {
            cached.is_shared |= partition.shared;
            cached.hits = cached.hits.saturating_add(partition.hits);
        }
    }
    let mut relations = Vec::from_iter(relations);
    relations.sort_by_key(|(_, cached)| {
        let heat = cached.hits.saturating_mul(1024) / cached.blocks.max(1);
        (Reverse((cached.is_shared, heat)), cached.blocks)
    });
    relations
}
