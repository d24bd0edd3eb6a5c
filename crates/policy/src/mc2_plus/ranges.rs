//! The ranges that clients have hints for, or that still have classes. One more stands for the rest.

use std::ops::{Index, IndexMut};

use foldhash::HashMap;

use super::classes::{ClassId, GENERAL_CLASSES};
use super::exclusion::Exclusion;
use crate::books::{Id, Slab, grown};
use crate::{ClientId, Hint, Pattern, RangeId};

pub type RangeIndex = Id<Range>;

pub struct Range {
    pub id: RangeId,
    /// By general class.
    pub classes: [Option<ClassId>; GENERAL_CLASSES],
    pub exclusion: Exclusion,
    pub hits: u64,
    /// That have a hint for it.
    pub clients: u32,
    scanners: u32,
    /// The sum of those hints' rates.
    rates: f64,
}

impl Range {
    fn new(id: RangeId) -> Self {
        let (classes, exclusion) = ([None; GENERAL_CLASSES], Exclusion::default());
        Self {
            id,
            classes,
            exclusion,
            hits: 0,
            clients: 0,
            scanners: 0,
            rates: 0.0,
        }
    }

    pub fn is_scanned(&self) -> bool {
        self.clients > 0 && self.scanners == self.clients
    }

    /// The share of all reads that each of its blocks should get.
    pub fn hinted_rate(&self) -> f32 {
        (self.rates / f64::from(self.clients.max(1))) as f32
    }
}

/// What one client's hint adds to a range.
struct Claim {
    range: RangeIndex,
    is_scan: bool,
    rate: f64,
}

pub struct Ranges {
    all: Slab<Range>,
    by_id: HashMap<RangeId, RangeIndex>,
    pub unhinted: RangeIndex,
    /// By client, and then in the order of the ranges' ids.
    claims: Vec<Vec<Claim>>,
}

impl Ranges {
    pub fn new() -> Self {
        let mut all = Slab::default();
        let unhinted = all.insert(Range::new(RangeId::UNHINTED));
        Self {
            all,
            by_id: HashMap::default(),
            unhinted,
            claims: Vec::new(),
        }
    }

    pub fn find(&self, id: RangeId) -> RangeIndex {
        self.by_id.get(&id).copied().unwrap_or(self.unhinted)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Range> {
        self.all.iter()
    }

    pub fn hinted_by(&self, client: ClientId) -> impl Iterator<Item = RangeIndex> {
        self.claims
            .get(client.index())
            .into_iter()
            .flatten()
            .map(|claim| claim.range)
    }

    /// Clients hear only of the ranges that they have hints for.
    pub fn is_exclusive(&self, range: RangeIndex) -> bool {
        self[if self[range].clients > 0 {
            range
        } else {
            self.unhinted
        }]
        .exclusion
        .is_on()
    }

    pub fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let total = Hint::total_accesses(hints).max(f64::MIN_POSITIVE);
        let mut hints = Vec::from_iter(hints.iter().filter(|hint| hint.range != RangeId::UNHINTED));
        hints.sort_by_key(|hint| hint.range);
        hints.dedup_by_key(|hint| hint.range);
        let claims = Vec::from_iter(hints.into_iter().map(|hint| {
            let range = *self
                .by_id
                .entry(hint.range)
                .or_insert_with(|| self.all.insert(Range::new(hint.range)));
            let rate = match hint.pattern {
                Pattern::Sequential => 0.0,
                _ => hint.weight() / total / f64::from(hint.blocks.max(1)),
            };
            let (state, is_scan) = (&mut self.all[range], hint.pattern.is_scan());
            state.clients += 1;
            state.scanners += u32::from(is_scan);
            state.rates += rate;
            Claim {
                range,
                is_scan,
                rate,
            }
        }));
        for Claim {
            range,
            is_scan,
            rate,
        } in std::mem::replace(grown(&mut self.claims, client.index()), claims)
        {
            let state = &mut self.all[range];
            state.clients -= 1;
            state.scanners -= u32::from(is_scan);
            state.rates = if state.clients == 0 {
                0.0
            } else {
                (state.rates - rate).max(0.0)
            };
            self.drop_if_unused(range);
        }
    }

    pub fn drop_if_unused(&mut self, range: RangeIndex) {
        let state = &self.all[range];
        if range != self.unhinted && state.clients == 0 && state.classes.iter().all(Option::is_none)
        {
            self.by_id.remove(&self.all.remove(range).id);
        }
    }
}

impl Index<RangeIndex> for Ranges {
    type Output = Range;

    fn index(&self, range: RangeIndex) -> &Range {
        &self.all[range]
    }
}

impl IndexMut<RangeIndex> for Ranges {
    fn index_mut(&mut self, range: RangeIndex) -> &mut Range {
        &mut self.all[range]
    }
}
