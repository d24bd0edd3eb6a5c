//! What the level holds and wants, for the levels around it and for people.

use foldhash::HashMap;

use super::Mc2Plus;
use super::classes::{ClassId, Kind};
use super::frequency::BANDS;
use super::ranges::Range;
use crate::books::check;
use crate::{ClientId, PartitionSummary, Placement, RangePlacement, Replacement, Slot, Wants};

/// With this part of the level unused or spent, any block is welcome.
const ROOM_WORTH_FILLING: u32 = 64;

impl Mc2Plus {
    pub(super) fn summarise_client(&self, client: ClientId) -> Placement {
        let placed = |range: &Range| RangePlacement {
            range: range.id,
            allocated: self.blocks_of(range),
            cached: self.blocks_of(range),
            shared: range.clients > 1,
            wants: self.wants(range),
        };
        let held = self.residents.held(client);
        Placement {
            share: held,
            held,
            ranges: self
                .ranges
                .hinted_by(client)
                .map(|range| placed(&self.ranges[range]))
                .collect(),
            others: self.wants(&self.ranges[self.ranges.unhinted]),
        }
    }

    pub(super) fn summarise_range(&self, range: &Range) -> PartitionSummary {
        PartitionSummary {
            range: range.id,
            blocks: self.blocks_of(range),
            replacement: if range.is_scanned() {
                Replacement::Mru
            } else {
                Replacement::Lru
            },
            shared: range.clients > 1,
            clients: range.clients,
            hits: range.hits,
        }
    }

    pub(super) fn recount(&self) -> Result<(), String> {
        let slots = self.residents.directory.len();
        self.residents.validate()?;
        self.victims.validate(slots)?;
        let mut counts: HashMap<u16, [u32; 2]> = HashMap::default();
        let cached = (0..slots).filter_map(|slot| self.buffers[Slot(slot)].class);
        cached.for_each(|class| counts.entry(class.0).or_default()[0] += 1);
        self.watches
            .classes()
            .for_each(|class| counts.entry(class.0).or_default()[1] += 1);
        for (id, class) in self.classes.iter() {
            let counted = counts.remove(&id.0).unwrap_or_default();
            check(
                counted == [class.blocks, class.watches],
                "a class knows its blocks and watches",
            )?;
            check(
                class
                    .gains
                    .iter()
                    .all(|gain| gain.is_finite() && *gain >= 0.0),
                "gains are numbers",
            )?;
        }
        check(counts.is_empty(), "no class in use is dropped")
    }

    pub(super) fn blocks_of(&self, range: &Range) -> u32 {
        range
            .classes
            .iter()
            .flatten()
            .map(|&class| self.classes[class].blocks)
            .sum()
    }

    /// A read that asks is answered for its own block. These are for the blocks that come unasked.
    fn wants(&self, range: &Range) -> Wants {
        let idle = self.residents.directory.unused() + self.victims.spent();
        let has_room = idle > self.seat.capacity / ROOM_WORTH_FILLING;
        let pays = |kind: Kind, bands: usize| {
            let class = |general: usize| range.classes[general].unwrap_or(ClassId(general as u16));
            let mut gains = (0..bands).map(|band| self.classes[class(kind.general(band))].gains[0]);
            has_room || gains.any(|gain| gain > self.victims.price / 2.0)
        };
        Wants {
            demotes: range.exclusion.is_on(),
            // A block that has never been read is in one of the first two bands.
            reads: !range.exclusion.is_on() && pays(Kind::Read, 2),
            scans: pays(Kind::Scanned, 1),
            writes: pays(Kind::Flushed, BANDS),
        }
    }
}
