//! One tenant's cache: its level in memory, and its way to the levels under that.

use std::sync::Arc;

use mlcache_config::Size;
use mlcache_daemon::{Holder, LevelPlan};
use mlcache_level::{Level, Offered, Refusal};
use mlcache_protocol::{
    InstanceId, Page, PageRequest, Placement, RangePlacement, Report, Status, WriteItem,
};
use parking_lot::Mutex;

use crate::lower::{Admission, Key, Lower};
use crate::recording::Recording;

pub struct Cache {
    pub tenant: String,
    pub plan: Mutex<LevelPlan>,
    pub state: Mutex<State>,
    pub below: Option<Below>,
}

pub struct State {
    pub level: Level,
    pub recording: Recording,
}

pub struct Below {
    pub levels: Arc<Lower>,
    /// No other lock is taken under this one.
    pub admission: Mutex<Admission>,
}

impl Holder for Cache {
    fn with_level<T>(&self, work: impl FnOnce(&mut Level) -> T) -> T {
        work(&mut self.state.lock().level)
    }
}

impl Cache {
    pub async fn new(
        tenant: &str,
        plan: LevelPlan,
        lower: Option<Arc<Lower>>,
    ) -> anyhow::Result<Arc<Self>> {
        let state = Mutex::new(State {
            level: plan.build().await?,
            recording: Recording::default(),
        });
        let below = lower.map(|levels| Below {
            admission: Mutex::new(Admission::new(
                levels.disk_blocks() > 0,
                levels.has_overflow(),
            )),
            levels,
        });
        Ok(Arc::new(Self {
            tenant: tenant.to_owned(),
            plan: Mutex::new(plan),
            state,
            below,
        }))
    }

    /// The memory that its level has now.
    pub fn held(&self) -> Size {
        let first = self.plan.lock().first_memory();
        first.max(self.with_level(|level| level.memory()))
    }

    pub fn key<'a>(&'a self, page: &'a PageRequest) -> Key<'a> {
        Key {
            tenant: &self.tenant,
            page,
        }
    }

    /// What the memory refuses or evicts is demoted.
    pub fn store(&self, instance: InstanceId, offered: Offered<'_>) {
        let storing = self
            .state
            .lock()
            .level
            .store(instance, offered, |_, _, _| {});
        match storing.evicted() {
            Some((name, page)) => self.demote(name, page),
            None if !storing.kept && offered.is_genuine() => {
                self.demote(&offered.offer.page, offered.page)
            }
            None => {}
        }
    }

    fn demote(&self, name: &PageRequest, page: &Page) {
        let Some(below) = &self.below else { return };
        let destination = below.admission.lock().destination(name);
        if let Some(destination) = destination {
            below.levels.put(destination, self.key(name), page);
        }
    }

    pub fn is_wanted_below(&self, page: &PageRequest) -> bool {
        (self.below.as_ref())
            .is_some_and(|below| below.admission.lock().destination(page).is_some())
    }

    pub fn written(&self, instance: InstanceId, items: &[WriteItem]) {
        self.with_level(|level| items.iter().for_each(|item| level.written(instance, item)));
        if let Some(below) = &self.below {
            let mut admission = below.admission.lock();
            items
                .iter()
                .for_each(|item| admission.note_overwritten(&item.old));
        }
    }

    pub fn place(&self, instance: InstanceId, report: &Report) -> Result<Placement, Refusal> {
        let mut placement = self.with_level(|level| place_in_memory(level, instance, report))?;
        if let Some(below) = &self.below {
            let mut admission = below.admission.lock();
            placement.pool_has_all = false;
            admission.hear(instance, report);
            for (range, hint) in placement.ranges.iter_mut().zip(&report.hints) {
                let is_wanted = admission.wants_any_of(hint.range);
                range.wants.reads |= is_wanted && !range.wants.demotes;
                range.wants.scans |= is_wanted;
                range.absent = false;
            }
        }
        Ok(placement)
    }

    pub fn status(&self) -> Status {
        let lower = self
            .below
            .as_ref()
            .map_or(Vec::new(), |below| below.levels.status());
        Status {
            lower,
            ..self.with_level(|level| level.status())
        }
    }

    /// Call once a second. The disk is divided equally between this many tenants.
    pub fn tick(&self, tenants: usize) {
        let mut state = self.state.lock();
        state.level.tick();
        state.recording.tick();
        drop(state);
        if let Some(below) = &self.below {
            below
                .admission
                .lock()
                .tick(below.levels.disk_blocks() / tenants as u64);
        }
    }
}

fn place_in_memory(
    level: &mut Level,
    instance: InstanceId,
    report: &Report,
) -> Result<Placement, Refusal> {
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
        pool_has_all: true,
        replaces_os_cache: false,
    })
}
