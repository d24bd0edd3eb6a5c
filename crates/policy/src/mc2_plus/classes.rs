//! The classes of blocks, and what has been learnt of each.

use std::ops::{Index, IndexMut};

use super::curve::{Ages, Ending, Evidence, Rates, SPANS};
use super::frequency::BANDS;
use super::ranges::{Range, RangeIndex, Ranges};

/// Of evidence, in reads, as a multiple of the capacity.
const HALF_LIFE: f32 = 12.0;
/// Beyond these, a range's blocks join the general classes.
const MOST_CLASSES: usize = 4096;
/// One for each kind and band, whatever the range. They come first, and stay.
pub const GENERAL_CLASSES: usize = Kind::ALL.len() * BANDS;

/// A block's last use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Scanned,
    /// A READ-SAVE that is no scan's.
    Saved,
    /// A READ, after which the block will not be demoted.
    Read,
    /// A READ, after which it will be.
    Lent,
    Demoted,
    /// Written on its way out of the level above.
    Flushed,
    Written,
}

impl Kind {
    const ALL: [Self; 7] = [
        Self::Scanned,
        Self::Saved,
        Self::Read,
        Self::Lent,
        Self::Demoted,
        Self::Flushed,
        Self::Written,
    ];

    pub fn general(self, band: usize) -> usize {
        self as usize * BANDS + band
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClassId(pub u16);

pub struct Class {
    /// `None` for a general class.
    range: Option<RangeIndex>,
    /// The general class of the same kind and band.
    general: usize,
    evidence: Evidence,
    rates: Rates,
    pub gains: [f32; SPANS],
    revised_at: u64,
    pub blocks: u32,
    pub watches: u32,
}

pub struct Classes {
    all: slab::Slab<Class>,
    ages: Ages,
    next_revised: usize,
}

impl Classes {
    pub fn new(ages: Ages) -> Self {
        let mut classes = Self {
            all: slab::Slab::new(),
            ages,
            next_revised: 0,
        };
        for general in 0..GENERAL_CLASSES {
            classes.add(None, general, None, 0);
        }
        classes
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClassId, &Class)> {
        self.all
            .iter()
            .map(|(index, class)| (ClassId(index as u16), class))
    }

    pub fn find(
        &mut self,
        ranges: &mut Ranges,
        range: RangeIndex,
        kind: Kind,
        band: usize,
        now: u64,
    ) -> ClassId {
        let general = kind.general(band);
        match ranges[range].classes[general] {
            Some(class) => class,
            None if self.all.len() >= MOST_CLASSES => ClassId(general as u16),
            None => {
                let class = self.add(Some(range), general, Some(ranges), now);
                *ranges[range].classes[general].insert(class)
            }
        }
    }

    /// An interval of this class has lasted from one age to another.
    pub fn observe(&mut self, id: ClassId, from: u64, to: u64, ending: Option<Ending>) {
        let (own, general) = (usize::from(id.0), self[id].general);
        self.all[own].evidence.add(self.ages, from, to, ending);
        if general != own {
            self.all[general].evidence.add(self.ages, from, to, ending);
        }
    }

    /// Works out one class's gains anew, or drops it if it is no longer used.
    pub fn revise_next(&mut self, ranges: &mut Ranges, now: u64) {
        let places = self.all.capacity();
        let mut turns = (self.next_revised..places).chain(0..places);
        let Some(index) = turns.find(|&index| self.all.contains(index)) else {
            return;
        };
        self.next_revised = index + 1;

        let is_crowded = self.all.len() >= MOST_CLASSES;
        let class = &mut self.all[index];
        let elapsed = now - std::mem::replace(&mut class.revised_at, now);
        class
            .evidence
            .fade(0.5_f32.powf(elapsed as f32 / (HALF_LIFE * self.ages.capacity as f32)));
        match class.range {
            Some(range)
                if class.blocks + class.watches == 0
                    && (is_crowded || class.evidence.is_faint(self.ages)) =>
            {
                ranges[range].classes[self.all.remove(index).general] = None;
                ranges.drop_if_unused(range);
            }
            _ => self.revise(index, Some(ranges)),
        }
    }

    /// Forgets all evidence and watches, which were in other spans. The blocks keep their classes.
    pub fn start_over(&mut self, ages: Ages, ranges: &Ranges) {
        self.ages = ages;
        for index in Vec::from_iter(self.all.iter().map(|(index, _)| index)) {
            (self.all[index].evidence, self.all[index].watches) = (Evidence::default(), 0);
            self.revise(index, Some(ranges));
        }
    }

    fn add(
        &mut self,
        range: Option<RangeIndex>,
        general: usize,
        ranges: Option<&Ranges>,
        now: u64,
    ) -> ClassId {
        let index = self.all.insert(Class {
            range,
            general,
            evidence: Evidence::default(),
            rates: Rates::default(),
            gains: [0.0; SPANS],
            revised_at: now,
            blocks: 0,
            watches: 0,
        });
        self.revise(index, ranges);
        ClassId(index as u16)
    }

    fn revise(&mut self, index: usize, ranges: Option<&Ranges>) {
        let (class, ages) = (&self.all[index], self.ages);
        let kind = Kind::ALL[class.general / BANDS];
        let range = class
            .range
            .zip(ranges)
            .map(|(range, ranges)| &ranges[range]);
        let is_scanned =
            |range: &&Range| kind == Kind::Scanned || kind != Kind::Lent && range.is_scanned();
        // At any age, a block that is long overdue is less and less likely to be read.
        let least = 1e-4 / ages.capacity as f32;
        let guess = match (range.filter(is_scanned), class.range) {
            (Some(range), _) => {
                Rates::guessed(ages, |age| range.hinted_rate().max(least).min(2.0 / age))
            }
            (None, Some(_)) => self.all[class.general].rates,
            (None, None) => {
                let often = if matches!(kind, Kind::Lent | Kind::Scanned) {
                    0.01
                } else {
                    1.0
                };
                Rates::guessed(ages, |age| often / (age + ages.capacity as f32))
            }
        };
        let class = &mut self.all[index];
        class.rates = class.evidence.rates(ages, &guess);
        class.gains = class.rates.gains(ages);
    }
}

impl Index<ClassId> for Classes {
    type Output = Class;

    fn index(&self, id: ClassId) -> &Class {
        &self.all[id.0.into()]
    }
}

impl IndexMut<ClassId> for Classes {
    fn index_mut(&mut self, id: ClassId) -> &mut Class {
        &mut self.all[id.0.into()]
    }
}
