//! Tells the tier the instance's hints and counters, and keeps its answer for the backends.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mlcache_client::{Connection, Error};
use mlcache_hinting::Standing;
use mlcache_policy::{Hint, Pattern};
use mlcache_protocol::{Counters, MAX_HINTS, Part, RangeName, Report};

use super::CONTROL_TIMEOUT;
use super::modes::Chooser;
use crate::postgres::shared_buffers;
use crate::shared::{RangeState, Sending, Shared};
use crate::{identity, settings};

const WHILE_IDLE: Duration = Duration::from_secs(1);
const WHILE_BUSY: Duration = Duration::from_millis(200);
/// News waits this long after a report, and more for each hint in it, which bounds the cost.
const REST: Duration = Duration::from_millis(2);
const REST_PER_HINT: Duration = Duration::from_micros(50);

pub struct Reports {
    shared: &'static Shared,
    sent_at: Instant,
    sent_hints: u32,
    sent_counters: Counters,
    aged_at: Instant,
    aged_counters: Counters,
    chooser: Chooser,
}

impl Reports {
    pub fn new(shared: &'static Shared) -> Self {
        Self {
            shared,
            sent_at: Instant::now(),
            sent_hints: 0,
            sent_counters: Counters::default(),
            aged_at: Instant::now(),
            aged_counters: shared.counts(),
            chooser: Chooser::new(shared),
        }
    }

    pub fn due(&self) -> Instant {
        let pause = if self.shared.alarm.has_news() {
            REST + REST_PER_HINT * self.sent_hints
        } else if self.shared.counts() != self.sent_counters {
            WHILE_BUSY
        } else {
            WHILE_IDLE
        };
        self.sent_at + pause
    }

    /// Also reviews the automatic settings.
    pub fn age_profiles(&mut self) {
        let elapsed = self.aged_at.elapsed();
        if elapsed < WHILE_IDLE / 2 {
            return;
        }
        self.aged_at += elapsed;
        let before = std::mem::replace(&mut self.aged_counters, self.shared.counts());
        self.shared
            .pace
            .judge_os_cache(&before, &self.aged_counters);
        self.chooser.review(elapsed, &before, &self.aged_counters);
        let half_life = settings::hint_half_life();
        for (_, relation) in self.shared.relations.iter() {
            for part in Part::ALL {
                relation.range(part).profile.age(elapsed, half_life);
            }
        }
    }

    pub fn send(&mut self, connection: &mut Connection) -> Result<(), Error> {
        self.shared.alarm.clear_news();
        let (hints, ranges): (Vec<Hint<RangeName>>, Vec<&RangeState>) =
            self.current_hints().into_iter().unzip();
        let repeated = hints
            .iter()
            .filter(|hint| hint.pattern != Pattern::Sequential);
        self.chooser.data_blocks = repeated.map(|hint| u64::from(hint.blocks)).sum();
        let standings =
            (self.chooser.steers()).then(|| Standing::of_all(&hints, shared_buffers() as u32));
        for (position, range) in ranges.iter().enumerate() {
            range.set_standing(
                standings
                    .as_ref()
                    .map_or(Standing::Usual, |all| all[position]),
            );
        }
        let report = Report {
            name: identity::name(),
            counters: self.shared.counts(),
            hints,
            buffers: shared_buffers() as u32,
            lost_events: self.shared.tracing.lost_events.load(Relaxed),
            proxy: None,
            os_cache: self.chooser.os_cache_use(),
        };
        let placement = connection.report(&report, Instant::now() + CONTROL_TIMEOUT)?;
        for (position, range) in ranges.iter().enumerate() {
            range.place(placement.ranges.get(position));
        }
        let unhinted = Sending {
            wants: placement.others,
            inclusive: false,
        };
        self.shared.unhinted.store(unhinted.to_byte(), Relaxed);
        self.chooser.set_replaced(placement.replaces_os_cache);
        self.shared
            .link
            .pool_has_all
            .store(placement.pool_has_all, Relaxed);
        self.shared.link.set_pool(placement.pool);
        self.shared.tracing.is_on.store(placement.tracing, Relaxed);
        if placement.tracing {
            self.shared.modes.set_all_in_ram(false);
        }
        (self.sent_at, self.sent_hints) = (Instant::now(), ranges.len() as u32);
        self.sent_counters = report.counters;
        Ok(())
    }

    /// Also marks every range that is left out as unhinted.
    fn current_hints(&self) -> Vec<(Hint<RangeName>, &'static RangeState)> {
        let mut hints = Vec::new();
        for (name, relation) in self.shared.relations.iter() {
            for part in Part::ALL {
                let range = relation.range(part);
                match relation.hint(self.shared.identity.range(name, part), part) {
                    Some(hint) if range.profile.is_current(hint.pattern) => {
                        hints.push((hint, range));
                    }
                    _ => range.place(None),
                }
            }
        }
        if hints.len() > MAX_HINTS {
            hints.select_nth_unstable_by(MAX_HINTS, |a, b| b.0.accesses.total_cmp(&a.0.accesses));
            (hints.drain(MAX_HINTS..)).for_each(|(_, range)| range.place(None));
        }
        hints
    }
}
