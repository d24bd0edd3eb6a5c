//! Which tables a statement writes to.
//!
//! An UPDATE, a DELETE or a MERGE of a partitioned table lists the partitions that the planner
//! left. It changes only rows that it has scanned, so a partition counts once the walk reaches its
//! scan, and one that is pruned later does not.

use pgrx::pg_sys::{self, CmdType, NodeTag, PlanState, ResultRelInfo};

use super::{Run, Walk, cast, outer_of, plan_of, rows_of};
use crate::postgres::array;

/// A partition that is written to if it is scanned.
#[derive(Clone, Copy)]
pub struct Target {
    table: *const ResultRelInfo,
    command: CmdType::Type,
    rows: f64,
}

impl Walk {
    pub(super) fn modify(&mut self, node: &pg_sys::ModifyTableState, run: Run) {
        // SAFETY: the node has that many targets, and a plan of this type with a list of them all.
        let (tables, planned) = unsafe {
            let plan = cast::<pg_sys::ModifyTable>(plan_of(&node.ps));
            let planned = plan.resultRelations.as_ref().map_or(1, |list| list.length);
            (array(node.resultRelInfo, node.mt_nrels), planned)
        };
        // The estimate is for all that were planned, of which PostgreSQL 18 keeps only some.
        let rows = outer_of(&node.ps).map_or(1.0, rows_of) * run.loops / f64::from(planned);
        let command = node.operation;
        match tables {
            [table] if node.rootResultRelInfo == node.resultRelInfo => {
                self.write(table, command, rows)
            }
            _ => self
                .targets
                .extend(tables.iter().map(|table: &ResultRelInfo| {
                    (
                        table.ri_RangeTableIndex,
                        Target {
                            table,
                            command,
                            rows,
                        },
                    )
                })),
        }
    }

    /// If the node scans a target, counts the writes to that.
    pub(super) fn write_if_target(&mut self, node: &PlanState) {
        let is_scan = matches!(
            node.type_,
            NodeTag::T_SeqScanState
                | NodeTag::T_IndexScanState
                | NodeTag::T_IndexOnlyScanState
                | NodeTag::T_BitmapHeapScanState
                | NodeTag::T_TidScanState
                | NodeTag::T_TidRangeScanState
                | NodeTag::T_CustomScanState
        );
        // SAFETY: each of those has a plan that is a scan, and a target lasts as long as its query.
        unsafe {
            if is_scan
                && let Some(target) =
                    (self.targets).remove(&cast::<pg_sys::Scan>(plan_of(node)).scanrelid)
            {
                self.write(&*target.table, target.command, target.rows);
            }
        }
    }
}
