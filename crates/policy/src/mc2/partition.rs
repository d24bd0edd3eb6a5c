//! Partitions, the (partition, client) pairs that pay for them, and the choice of replacement
//! (MC², section 3.3).

use super::ranking::{Ladder, Rank};
use crate::books::List;
use crate::books::{Id, Slab};
use crate::{ClientId, Hint, PartitionSummary, Pattern, RangeId, Replacement, Slot};

/// A loop that ran this many lengths without touching a block no longer contains it. One pass may
/// tick twice a block, and several scans may be under way.
const LOOP_LENGTHS_UNTIL_STALE: u32 = 16;

pub struct Partition {
    pub range: RangeId,
    pub blocks: List,
    /// Every pair of this partition.
    pub pairs: Vec<PairId>,
    /// The pairs that have blocks charged to them.
    pub payers: List,
    /// Clients that have a hint for the range.
    pub clients: u32,
    /// Some client reads it at random.
    pub random: bool,
    /// The most blocks that any client asks for.
    pub requested: u32,
    /// The range's size.
    pub length: u32,
    /// Counts accesses.
    pub clock: u32,
    pub hits: u64,
}

impl Partition {
    pub fn new(range: RangeId) -> Self {
        Self {
            range,
            blocks: List::default(),
            pairs: Vec::new(),
            payers: List::default(),
            clients: 0,
            random: true,
            requested: 0,
            length: 0,
            clock: 0,
            hits: 0,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.clients > 1
    }

    pub fn tick(&mut self) {
        self.clock = self.clock.wrapping_add(1);
    }

    /// A shared loop is LRU, so that a block waits for the clients that are behind.
    pub fn replacement(&self) -> Replacement {
        if self.random || self.is_shared() {
            Replacement::Lru
        } else {
            Replacement::Mru
        }
    }

    pub fn victim(&self, used_at: impl Fn(Slot) -> u32) -> Option<Slot> {
        let coldest = Slot(self.blocks.coldest()?);
        let age = self.clock.wrapping_sub(used_at(coldest));
        let stale = age / LOOP_LENGTHS_UNTIL_STALE > self.length;
        match self.replacement() {
            Replacement::Mru if !stale => self.blocks.hottest().map(Slot),
            _ => Some(coldest),
        }
    }

    /// Combines what the clients say about the range.
    pub fn combine_hints(&mut self, pairs: &Slab<Pair>) {
        (self.clients, self.requested, self.length) = (0, 0, 0);
        let mut random = false;
        for pair in self.pairs.iter().map(|&pair| &pairs[pair]) {
            let Some(hint) = &pair.hint else { continue };
            self.clients += 1;
            self.requested = self.requested.max(pair.ladder.blocks());
            self.length = self.length.max(hint.blocks);
            random |= !hint.pattern.is_scan();
        }
        self.random = random || self.clients == 0;
    }

    pub fn summary(&self) -> PartitionSummary {
        PartitionSummary {
            range: self.range,
            blocks: self.blocks.len(),
            replacement: self.replacement(),
            shared: self.is_shared(),
            clients: self.pairs.len() as u32,
            hits: self.hits,
        }
    }
}

pub struct Pair {
    pub client: ClientId,
    pub partition: PartitionId,
    pub hint: Option<Hint>,
    /// Blocks of the partition that are charged to the client.
    pub held: u32,
    pub ladder: Ladder,
    /// The rank of its least valuable block, as marked in the client's ranking.
    pub marked: Option<Rank>,
}

impl Pair {
    pub fn pattern(&self) -> Pattern {
        self.hint.as_ref().map_or(Pattern::Random, |h| h.pattern)
    }
}

pub type PairId = Id<Pair>;
pub type PartitionId = Id<Partition>;
