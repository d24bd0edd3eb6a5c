//! What the nodes that touch relations read and write.

use mlcache_hinting::{Access, Method, Probes, Relation};
use pgrx::pg_sys::{self, CmdType, NodeTag, PlanState, RelationData};

use super::{Run, Walk, cast, outer_of, plan_of, rows_of};
use crate::plans::sizes::{self, Freshness};
use crate::plans::statistics;
use crate::postgres::{items, oids, shared_buffers};

/// In no order, and for no known keys.
const BY_ADDRESS: Probes = Probes::new(1.0, 1.0);

unsafe extern "C" {
    static synchronize_seqscans: bool;
}

/// Which partitions an INSERT wrote to is known only when it has run.
pub fn routed_rows(state: &pg_sys::EState) -> Vec<Access> {
    if state.es_tuple_routing_result_relations.is_null() {
        return Vec::new();
    }
    // SAFETY: the list holds the partitions, which stay open until the executor ends.
    let partitions: Vec<&pg_sys::ResultRelInfo> =
        unsafe { items(state.es_tuple_routing_result_relations).collect() };
    let mut walk = Walk::new(Freshness::Recent);
    for partition in &partitions {
        let rows = state.es_processed as f64 / partitions.len() as f64;
        walk.write(partition, CmdType::CMD_INSERT, rows);
    }
    walk.accesses.finish()
}

impl Walk {
    /// Returns the rows that one execution examines, if the node is a scan.
    pub(super) fn read(&mut self, node: &PlanState, run: Run) -> Option<f64> {
        let plan = plan_of(node);
        // SAFETY: the tag says which types the node and its plan have.
        unsafe {
            match node.type_ {
                NodeTag::T_SeqScanState => self.scan(cast(node), run),
                NodeTag::T_IndexScanState => {
                    let scan = cast::<pg_sys::IndexScan>(plan);
                    let table = self.table(cast(node))?;
                    let index = cast::<pg_sys::IndexScanState>(node).iss_RelationDesc;
                    let index = self.index(index.as_ref(), scan.indexid)?;
                    let (rows, probes) = self.search(node, &index, scan.indexqual, run);
                    self.accesses.fetch(&table, probes);
                    Some(rows)
                }
                NodeTag::T_IndexOnlyScanState => {
                    let scan = cast::<pg_sys::IndexOnlyScan>(plan);
                    let table = self.table(cast(node))?;
                    let index = cast::<pg_sys::IndexOnlyScanState>(node).ioss_RelationDesc;
                    let index = self.index(index.as_ref(), scan.indexid)?;
                    let (rows, probes) = self.search(node, &index, scan.indexqual, run);
                    self.accesses.fetch_unless_visible(&table, probes);
                    Some(rows)
                }
                NodeTag::T_BitmapIndexScanState => {
                    let (index, conditions) = self.bitmap_index(node)?;
                    Some(self.search(node, &index, conditions, run).0)
                }
                NodeTag::T_BitmapHeapScanState => {
                    let run = if plan.parallel_aware {
                        run.divided()
                    } else {
                        run
                    };
                    let bitmap = outer_of(node)?;
                    let probes = self
                        .bitmap_index(bitmap)
                        .map(|(index, conditions)| self.probes(bitmap, &index, conditions, run));
                    self.fetch(
                        cast(node),
                        rows_of(bitmap),
                        probes.unwrap_or(BY_ADDRESS),
                        run,
                    )
                }
                NodeTag::T_TidScanState
                | NodeTag::T_TidRangeScanState
                | NodeTag::T_SampleScanState => {
                    self.fetch(cast(node), rows_of(node), BY_ADDRESS, run)
                }
                NodeTag::T_ModifyTableState => {
                    self.modify(cast(node), run);
                    None
                }
                _ => None,
            }
        }
    }

    fn scan(&mut self, node: &pg_sys::ScanState, run: Run) -> Option<f64> {
        // Whether the scan will use a ring depends on the size at this moment.
        // SAFETY: a scan's relation is open.
        let table = sizes::measure(unsafe { node.ss_currentRelation.as_ref()? }, Freshness::Now)?;
        let sharers = sharers(&node.ps, run);
        match run.fraction < 1.0 && !resumes(&table, run.fraction) {
            true => self
                .accesses
                .scan_start(&table, run.fraction, run.loops / sharers),
            false => self
                .accesses
                .scan(&table, run.loops / sharers * run.fraction),
        }
        Some(table.tuples() / sharers)
    }

    fn fetch(
        &mut self,
        node: &pg_sys::ScanState,
        rows: f64,
        like: Probes,
        run: Run,
    ) -> Option<f64> {
        let table = self.table(node)?;
        self.accesses.fetch(
            &table,
            Probes {
                rows: rows * run.fraction,
                loops: run.loops,
                ..like
            },
        );
        Some(rows)
    }

    /// Also returns the entries that a whole execution reads.
    fn search(
        &mut self,
        node: &PlanState,
        index: &Relation,
        conditions: *const pg_sys::List,
        run: Run,
    ) -> (f64, Probes) {
        let probes = self.probes(node, index, conditions, run);
        let taken = Probes {
            rows: probes.rows * run.fraction,
            ..probes
        };
        self.accesses.search(index, taken);
        (probes.rows, taken)
    }

    fn probes(
        &self,
        node: &PlanState,
        index: &Relation,
        conditions: *const pg_sys::List,
        run: Run,
    ) -> Probes {
        let rows = match conditions.is_null() {
            true => index.tuples() / sharers(node, run),
            false => rows_of(node),
        };
        let order = match index.method {
            Method::Btree { .. } if rows > 1.0 => statistics::order(index.oid.into()),
            // It returns whole stretches of blocks.
            Method::Brin => 1.0,
            _ => 0.0,
        };
        Probes {
            rows,
            loops: run.loops,
            order,
            keys: self.keys(conditions, run),
        }
    }

    /// The index and the conditions of a bitmap that comes from just one.
    fn bitmap_index(&self, node: &PlanState) -> Option<(Relation, *const pg_sys::List)> {
        if node.type_ != NodeTag::T_BitmapIndexScanState {
            return None;
        }
        // SAFETY: the tag says which types the node and its plan have.
        let (scan, open) = unsafe {
            (
                cast::<pg_sys::BitmapIndexScan>(plan_of(node)),
                cast::<pg_sys::BitmapIndexScanState>(node)
                    .biss_RelationDesc
                    .as_ref(),
            )
        };
        Some((self.index(open, scan.indexid)?, scan.indexqual))
    }

    /// The scan below an UPDATE or a DELETE has already counted the rows' blocks.
    pub(super) fn write(
        &mut self,
        target: &pg_sys::ResultRelInfo,
        command: CmdType::Type,
        rows: f64,
    ) {
        let open = target.ri_RelationDesc;
        // SAFETY: a target is open.
        let Some(table) = sizes::measure(unsafe { &*open }, self.freshness) else {
            return;
        };
        self.accesses.write(&table);
        match command {
            CmdType::CMD_DELETE => return,
            CmdType::CMD_UPDATE => {}
            _ => self.accesses.insert(&table, rows),
        }
        // SAFETY: the list is a copy, which is ours to free.
        let indexes = unsafe {
            let list = pg_sys::RelationGetIndexList(open);
            let indexes = oids(list);
            pg_sys::list_free(list);
            indexes
        };
        for oid in indexes {
            if let Some(index) = sizes::measure_closed(oid, self.freshness) {
                self.accesses.add_entries(&index, rows);
            }
        }
    }

    fn table(&self, node: &pg_sys::ScanState) -> Option<Relation> {
        // SAFETY: a scan's relation is open.
        sizes::measure(unsafe { node.ss_currentRelation.as_ref()? }, self.freshness)
    }

    /// `EXPLAIN` opens no index.
    fn index(&self, open: Option<&RelationData>, oid: pg_sys::Oid) -> Option<Relation> {
        match open {
            Some(open) => sizes::measure(open, self.freshness),
            None => sizes::measure_closed(oid, self.freshness),
        }
    }
}

/// Whether the next scan of the table will start where one that reads this `fraction` has stopped.
fn resumes(table: &Relation, fraction: f64) -> bool {
    const BLOCKS_BETWEEN_REPORTS: f64 = 16.0;
    let is_large = table.blocks as usize > shared_buffers() / 4;
    // SAFETY: a plain read of a global, in the only thread.
    is_large
        && f64::from(table.blocks) * fraction >= BLOCKS_BETWEEN_REPORTS
        && unsafe { (&raw const synchronize_seqscans).read_volatile() }
}

/// The processes between which one pass of a scan is divided.
fn sharers(node: &PlanState, run: Run) -> f64 {
    match plan_of(node).parallel_aware {
        true => run.processes,
        false => 1.0,
    }
}
