//! How many blocks of which ranges one execution of a plan reads.

use mlcache_policy::{Hint, Pattern};
use mlcache_protocol::{Part, RelationName};

/// Estimates multiply up a plan. This keeps sums of them finite.
const MAX_ACCESSES: f64 = 1e15;

/// A table or an index, as the planner sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Relation {
    pub oid: u32,
    pub name: RelationName,
    pub blocks: u32,
    pub tuples_per_block: f64,
    /// For a B-tree, its levels above the leaves.
    pub btree_height: Option<u32>,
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
        let inner = match self.btree_height {
            None => 0,
            Some(0) => 1,
            Some(height) => height + (f64::from(self.blocks) / fanout).ceil() as u32,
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

/// How a range is read, counted in blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub blocks: u32,
    pub scanned: f64,
    /// The range is scanned more than once.
    pub repeats: bool,
    pub random: f64,
}

impl Usage {
    /// A range has one pattern: the one under which caching it gains most.
    pub fn hint<R>(&self, range: R, part: Part) -> Hint<R> {
        let looped = if self.repeats { self.scanned } else { 0.0 };
        let (pattern, accesses) = if looped > self.random {
            (Pattern::Loop, looped + self.random)
        } else if self.random == 0.0 {
            (Pattern::Sequential, self.scanned)
        } else if part == Part::Main {
            (Pattern::Skewed, looped + self.random)
        } else {
            (Pattern::Random, self.random)
        };
        Hint::new(range, pattern, self.blocks, accesses)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Access {
    pub oid: u32,
    pub relation: RelationName,
    pub part: Part,
    pub usage: Usage,
}

/// Collects a plan's accesses. `loops` is how often the node runs, and `rows` is per run.
#[derive(Debug, Default)]
pub struct Accesses(Vec<Access>);

impl Accesses {
    pub fn scan(&mut self, table: &Relation, loops: f64) {
        self.add(table, Part::Main, f64::from(table.blocks) * loops, 0.0);
    }

    /// Rows are found in a table by their addresses.
    pub fn fetch(&mut self, table: &Relation, rows: f64, loops: f64) {
        // Rows that share a block cost one access: after the first, it is in `shared_buffers`.
        let blocks = f64::from(table.blocks.max(1));
        let distinct = blocks * -(-rows / blocks).exp_m1();
        self.add(table, Part::Main, 0.0, distinct * loops);
    }

    /// Like [`Self::fetch`], but the visibility map spares the all-visible blocks.
    pub fn fetch_unless_visible(&mut self, table: &Relation, rows: f64, loops: f64) {
        let map_blocks = f64::from(table.blocks_in(Part::Maps));
        self.add(table, Part::Maps, 0.0, rows.min(map_blocks) * loops);
        self.fetch(table, rows * (1.0 - table.all_visible), loops);
    }

    /// An index is descended once, and `rows` of its entries are read.
    pub fn search(&mut self, index: &Relation, rows: f64, loops: f64) {
        let levels = f64::from(index.btree_height.unwrap_or(0));
        self.add(index, Part::Inner, 0.0, levels * loops);
        let leaves = rows / index.tuples_per_block.max(1.0);
        let leaves = leaves.min(f64::from(index.blocks_in(Part::Main))).max(1.0);
        self.add(index, Part::Main, 0.0, leaves * loops);
    }

    /// New rows fill one block after another, so a table that is only added to gains little.
    pub fn insert(&mut self, table: &Relation, rows: f64) {
        self.add(
            table,
            Part::Main,
            0.0,
            rows / table.tuples_per_block.max(1.0),
        );
    }

    /// An index gets an entry for each of these rows.
    pub fn add_entries(&mut self, index: &Relation, rows: f64) {
        self.search(index, 1.0, rows);
    }

    /// One access for each range.
    pub fn finish(mut self) -> Vec<Access> {
        self.0.sort_by_key(|access| (access.relation, access.part));
        self.0.dedup_by(|next, kept| {
            let same = (next.relation, next.part) == (kept.relation, kept.part);
            if same {
                kept.usage.scanned += next.usage.scanned;
                kept.usage.random += next.usage.random;
            }
            same
        });
        for Access { usage, .. } in &mut self.0 {
            usage.repeats = usage.scanned > 1.5 * f64::from(usage.blocks);
        }
        self.0
    }

    fn add(&mut self, relation: &Relation, part: Part, scanned: f64, random: f64) {
        let usage = Usage {
            blocks: relation.blocks_in(part),
            scanned: scanned.min(MAX_ACCESSES),
            repeats: false,
            random: random.min(MAX_ACCESSES),
        };
        if usage.blocks > 0 && scanned + random > 0.0 {
            self.0.push(Access {
                oid: relation.oid,
                relation: relation.name,
                part,
                usage,
            });
        }
    }
}
