//! How many blocks of which ranges one execution of a plan reads.

use mlcache_protocol::{Part, RelationName};

use crate::{Spread, Usage};

/// Estimates multiply up a plan. This keeps sums of them finite.
const MAX_ACCESSES: f64 = 1e15;

const USUAL_FANOUT: f64 = 100.0;

/// How a relation is searched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// With this many levels above its leaves.
    Btree { height: u32 },
    /// GiST, SP-GiST or GIN.
    Tree,
    /// A search reads all of it.
    Brin,
    /// A heap, a hash index, or an index of an unknown kind.
    Flat,
}

/// A table or an index, as the planner sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Relation {
    pub oid: u32,
    pub name: RelationName,
    pub blocks: u32,
    pub tuples_per_block: f64,
    pub method: Method,
    /// For a table, the share of its blocks that an index-only scan need not visit.
    pub all_visible: f64,
}

impl Relation {
    pub fn tuples(&self) -> f64 {
        f64::from(self.blocks) * self.tuples_per_block
    }

    /// The metapage and the inner levels.
    fn inner_blocks(&self) -> u32 {
        // Deduplicated leaves hold more entries than an inner page can.
        let fanout = self.tuples_per_block.clamp(2.0, 400.0);
        let inner = match self.method {
            Method::Btree { height: 0 } => 1,
            Method::Btree { height } => height + (f64::from(self.blocks) / fanout).ceil() as u32,
            _ => 0,
        };
        inner.min(self.blocks)
    }

    fn blocks_in(&self, part: Part) -> u32 {
        const HEAP_BLOCKS_PER_VISIBILITY_BLOCK: u32 = 32_672;
        match part {
            Part::Main => self.blocks - self.inner_blocks(),
            Part::Inner => self.inner_blocks(),
            Part::Maps => self.blocks.div_ceil(HEAP_BLOCKS_PER_VISIBILITY_BLOCK),
        }
    }
}

/// The keys that an index is searched for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Keys {
    /// How many of them are much more common than the others.
    pub common: u32,
    /// Of all searches, for those.
    pub share: f64,
}

/// `loops` times, `rows` are looked up.
#[derive(Clone, Copy, Debug)]
pub struct Probes {
    pub rows: f64,
    pub loops: f64,
    /// From 0 to 1: how closely the table's rows are in the order of the index.
    pub order: f64,
    pub keys: Option<Keys>,
}

impl Probes {
    pub const fn new(rows: f64, loops: f64) -> Self {
        Self {
            rows,
            loops,
            order: 0.0,
            keys: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Access {
    pub oid: u32,
    pub relation: RelationName,
    pub part: Part,
    pub usage: Usage,
    /// The plan changes the relation.
    pub is_written: bool,
}

/// Collects a plan's accesses. `loops` is how often the node runs.
#[derive(Debug, Default)]
pub struct Accesses {
    all: Vec<Access>,
    written: Vec<RelationName>,
}

impl Accesses {
    pub fn scan(&mut self, table: &Relation, loops: f64) {
        let scanned = f64::from(table.blocks) * loops;
        self.add(
            table,
            Part::Main,
            Usage {
                scanned,
                ..Usage::default()
            },
        );
    }

    /// Each scan starts at the first block, and stops after this `fraction` of them.
    pub fn scan_start(&mut self, table: &Relation, fraction: f64, loops: f64) {
        let reach = (f64::from(table.blocks) * fraction).ceil();
        self.add(
            table,
            Part::Main,
            Usage {
                scanned: reach * loops,
                reach: reach as u32,
                ..Usage::default()
            },
        );
    }

    /// Rows are found in a table by their addresses.
    pub fn fetch(&mut self, table: &Relation, probes: Probes) {
        // Rows that share a block cost one access: after the first, it is in `shared_buffers`.
        let blocks = f64::from(table.blocks.max(1));
        let scattered = blocks * -(-probes.rows / blocks).exp_m1();
        let together = scattered.min((probes.rows / table.tuples_per_block.max(1.0)).ceil());
        // As the planner weighs the two.
        let each = scattered + probes.order.powi(2) * (together - scattered);
        self.add_random(table, Part::Main, each, probes);
    }

    /// Like [`Self::fetch`], but the visibility map spares the all-visible blocks.
    pub fn fetch_unless_visible(&mut self, table: &Relation, probes: Probes) {
        let map_blocks = f64::from(table.blocks_in(Part::Maps));
        self.add_random(table, Part::Maps, probes.rows.min(map_blocks), probes);
        self.fetch(
            table,
            Probes {
                rows: probes.rows * (1.0 - table.all_visible),
                ..probes
            },
        );
    }

    /// Each probe finds the entries of its rows in an index.
    pub fn search(&mut self, index: &Relation, probes: Probes) {
        let blocks = f64::from(index.blocks_in(Part::Main));
        let leaves = (probes.rows / index.tuples_per_block.max(1.0))
            .min(blocks)
            .max(1.0);
        match index.method {
            Method::Btree { height } => {
                self.add_random(index, Part::Inner, height.into(), probes);
                self.add_random(index, Part::Main, leaves, probes);
            }
            // Their pages do not tell their levels, so all are one range.
            Method::Tree => self.add_random(
                index,
                Part::Main,
                blocks.max(1.0).log(USUAL_FANOUT).ceil() + leaves,
                probes,
            ),
            Method::Brin => self.scan(index, probes.loops),
            Method::Flat => self.add_random(index, Part::Main, leaves, probes),
        }
    }

    /// The plan changes the relation, whatever else it does.
    pub fn write(&mut self, relation: &Relation) {
        self.written.push(relation.name);
    }

    /// New rows fill one block after another, so a table that is only added to gains little.
    pub fn insert(&mut self, table: &Relation, rows: f64) {
        self.add_random(
            table,
            Part::Main,
            1.0 / table.tuples_per_block.max(1.0),
            Probes::new(1.0, rows),
        );
    }

    /// An index gets an entry for each of these rows.
    pub fn add_entries(&mut self, index: &Relation, rows: f64) {
        self.write(index);
        match index.method {
            Method::Brin => self.insert(index, rows),
            _ => self.search(index, Probes::new(1.0, rows)),
        }
    }

    /// One access for each range.
    pub fn finish(mut self) -> Vec<Access> {
        self.all
            .sort_by_key(|access| (access.relation, access.part));
        self.all.dedup_by(|next, kept| {
            let same = (next.relation, next.part) == (kept.relation, kept.part);
            if same {
                kept.usage.add(&next.usage);
            }
            same
        });
        self.written.sort_unstable();
        for access in &mut self.all {
            access.usage.repeats = access.usage.scanned > 1.5 * f64::from(access.usage.pass());
            access.is_written = self.written.binary_search(&access.relation).is_ok();
        }
        self.all
    }

    /// Each probe reads `each` blocks.
    fn add_random(&mut self, relation: &Relation, part: Part, each: f64, probes: Probes) {
        let random = (each * probes.loops).min(MAX_ACCESSES);
        let spread = probes
            .keys
            .map_or(Spread::default(), |Keys { common, share }| Spread {
                known: random,
                hot: random * share,
                hot_blocks: random * share * f64::from(common) * each.max(1.0),
            });
        self.add(
            relation,
            part,
            Usage {
                random,
                spread,
                ..Usage::default()
            },
        );
    }

    fn add(&mut self, relation: &Relation, part: Part, usage: Usage) {
        let usage = Usage {
            blocks: relation.blocks_in(part),
            scanned: usage.scanned.min(MAX_ACCESSES),
            ..usage
        };
        if usage.blocks > 0 && usage.scanned + usage.random > 0.0 {
            self.all.push(Access {
                oid: relation.oid,
                relation: relation.name,
                part,
                usage,
                is_written: false,
            });
        }
    }
}
