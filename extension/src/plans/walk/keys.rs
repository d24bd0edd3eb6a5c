//! Which keys an index is searched for, where a nested loop takes them from a table's column.

use mlcache_hinting::Keys;
use pgrx::pg_sys::{self, NodeTag, PlanState};

use super::{Run, Walk, cast, plan_of};
use crate::plans::statistics;
use crate::postgres::items;

/// For fewer searches, a look at the statistics is not worth its time.
const FEWEST_SEARCHES: f64 = 100.0;

/// A parameter that a nested loop sets from a column.
pub struct Source {
    parameter: i32,
    table: pg_sys::Oid,
    column: i16,
}

impl Walk {
    /// The node is a nested loop.
    pub(super) fn note_sources(&mut self, node: &PlanState) {
        // SAFETY: its list holds parameters, each with a variable. A variable keeps the place in the
        // range table that it had in the query, or 0.
        unsafe {
            for parameter in
                items::<pg_sys::NestLoopParam>(cast::<pg_sys::NestLoop>(plan_of(node)).nestParams)
            {
                let variable = &*parameter.paramval;
                let mut tables = items::<pg_sys::RangeTblEntry>((*node.state).es_range_table);
                if variable.xpr.type_ == NodeTag::T_Var
                    && let Some(entry) = variable
                        .varnosyn
                        .checked_sub(1)
                        .and_then(|place| tables.nth(place as usize))
                    && entry.rtekind == pg_sys::RTEKind::RTE_RELATION
                {
                    self.sources.push(Source {
                        parameter: parameter.paramno,
                        table: entry.relid,
                        column: variable.varattnosyn,
                    });
                }
            }
        }
    }

    /// From the first of an index's conditions, which is on its first column.
    pub(super) fn keys(&self, conditions: *const pg_sys::List, run: Run) -> Option<Keys> {
        if run.loops < FEWEST_SEARCHES {
            return None;
        }
        // SAFETY: the lists hold expressions, and each tag says which type one has.
        let parameter = unsafe {
            let first = items::<pg_sys::Expr>(conditions)
                .next()
                .filter(|first| first.type_ == NodeTag::T_OpExpr)?;
            let value = items::<pg_sys::Expr>(cast::<pg_sys::OpExpr>(first).args).nth(1)?;
            (value.type_ == NodeTag::T_Param).then(|| cast::<pg_sys::Param>(value))?
        };
        let is_its = |source: &&Source| {
            parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC
                && source.parameter == parameter.paramid
        };
        let source = self.sources.iter().rfind(is_its)?;
        statistics::keys(source.table, source.column)
    }
}
