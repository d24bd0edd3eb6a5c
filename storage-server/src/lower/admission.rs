//! Which pages go under the memory, by the marginal gains in the instances' hints.
//!
//! The ranges are ranked by gain, and the disk takes them until it is full. Of the one that does not fit it takes a
//! fixed part, so that a long loop keeps its hits. The overflow takes the rest. A range that is read once goes nowhere.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use mlcache_policy::Hint;
use mlcache_protocol::{InstanceId, PageName, PageRequest, RangeName, Report};

/// As long as a level remembers a silent instance.
const SECONDS_UNTIL_GONE: u32 = 15;
/// The part that the disk takes of a range moves in steps of one in this many, and so seldom.
const STEPS: f64 = 16.0;
const REMEMBERED_OVERWRITES: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Disk,
    Overflow,
}

#[derive(Clone, Copy, Default)]
struct Claim {
    blocks: u32,
    gain: f64,
}

pub struct Admission {
    has_disk: bool,
    has_overflow: bool,
    /// With the seconds since each was heard.
    claims: HashMap<InstanceId, (u32, Vec<(RangeName, Claim)>)>,
    /// For each hinted range, the part that the disk takes. `None` if it gains nothing.
    parts: HashMap<RangeName, Option<f64>>,
    /// The hashes of versions that are not worth keeping.
    overwritten: Vec<u64>,
}

fn hash(page: &PageRequest) -> u64 {
    FixedState::default().hash_one(page)
}

impl Admission {
    pub fn new(has_disk: bool, has_overflow: bool) -> Self {
        let overwritten = vec![0; REMEMBERED_OVERWRITES];
        Self {
            has_disk,
            has_overflow,
            claims: HashMap::default(),
            parts: HashMap::default(),
            overwritten,
        }
    }

    pub fn hear(&mut self, instance: InstanceId, report: &Report) {
        let total = Hint::total_accesses(&report.hints);
        let claim = |hint: &Hint<RangeName>| {
            (
                hint.range,
                Claim {
                    blocks: hint.blocks,
                    gain: hint.marginal_gain(total),
                },
            )
        };
        self.claims
            .insert(instance, (0, report.hints.iter().map(claim).collect()));
    }

    pub fn note_overwritten(&mut self, page: &PageRequest) {
        self.overwritten[hash(page) as usize % REMEMBERED_OVERWRITES] = hash(page);
    }

    /// Call once a second, with the pages that the disk has room for.
    pub fn tick(&mut self, disk_blocks: u64) {
        self.claims.retain(|_, (silent_seconds, _)| {
            *silent_seconds += 1;
            *silent_seconds < SECONDS_UNTIL_GONE
        });
        let mut merged = HashMap::<RangeName, Claim>::default();
        for (range, claim) in self.claims.values().flat_map(|(_, claims)| claims) {
            let all = merged.entry(*range).or_default();
            (all.blocks, all.gain) = (all.blocks.max(claim.blocks), all.gain + claim.gain);
        }
        let mut ranked = Vec::from_iter(merged);
        ranked.sort_unstable_by(|a, b| b.1.gain.total_cmp(&a.1.gain).then(a.0.cmp(&b.0)));
        let mut room = disk_blocks as f64;
        let part = |(range, claim): (RangeName, Claim)| {
            let part = (room / f64::from(claim.blocks.max(1))).clamp(0.0, 1.0);
            room -= f64::from(claim.blocks);
            let stepped = (part * STEPS).floor() / STEPS;
            (
                range,
                (claim.gain > 0.0).then_some(if stepped > 0.0 { stepped } else { part }),
            )
        };
        self.parts = ranked.into_iter().map(part).collect();
    }

    /// A range without a hint, such as a catalog, gets the benefit of the doubt.
    fn part(&self, range: RangeName) -> Option<f64> {
        self.parts.get(&range).copied().unwrap_or(Some(1.0))
    }

    pub fn wants_any_of(&self, range: RangeName) -> bool {
        self.part(range)
            .is_some_and(|part| self.has_overflow || part > 0.0)
    }

    pub fn destination(&self, page: &PageRequest) -> Option<Destination> {
        let is_current =
            self.overwritten[hash(page) as usize % REMEMBERED_OVERWRITES] != hash(page);
        let part = self.part(page.name.range()).filter(|_| is_current)?;
        match self.has_disk && place(&page.name) < part {
            true => Some(Destination::Disk),
            false => self.has_overflow.then_some(Destination::Overflow),
        }
    }
}

/// From 0 to 1. Steps of the golden ratio spread any run of extents evenly.
fn place(page: &PageName) -> f64 {
    (f64::from(page.block() / mlcache_protocol::EXTENT_BLOCKS) * std::f64::consts::GOLDEN_RATIO)
        .fract()
}
