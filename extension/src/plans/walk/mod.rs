//! Works out how often each node of a plan runs. [`leaves`] says what the nodes read.
//!
//! The walk is over the executor's nodes, which `EXPLAIN` prints too, so partitions that were
//! pruned at the start are already gone. [`pruning`] deals with those that are pruned later. Every
//! node that is reached is initialised and stays so.

mod keys;
mod leaves;
mod pruning;
mod targets;

use std::collections::BTreeMap;

use mlcache_hinting::{Access, Accesses};
use pgrx::pg_sys::{self, NodeTag, Plan, PlanState, SubLinkType};

use super::Freshness;
use crate::postgres::{array, items};

/// A subplan is walked once for each use, and uses can nest.
const MAX_VISITS: u32 = 100_000;
/// The planner assumes the same.
const RECURSION_DEPTH: f64 = 10.0;

// Declared here to spare each node the cost of pgrx's guard.
unsafe extern "C" {
    fn stack_is_too_deep() -> bool;
}

/// How a node is run.
#[derive(Clone, Copy)]
struct Run {
    /// Executions, summed over all processes.
    loops: f64,
    /// The share of its rows that each execution is asked for.
    fraction: f64,
    /// The processes that run it, as the planner divides rows between them.
    processes: f64,
}

impl Run {
    const ONCE: Self = Self {
        loops: 1.0,
        fraction: 1.0,
        processes: 1.0,
    };

    fn times(self, factor: f64) -> Self {
        let loops = (self.loops * factor).min(f64::from(f32::MAX));
        Self { loops, ..self }
    }

    fn taking(self, fraction: f64) -> Self {
        let fraction = fraction.min(1.0);
        Self { fraction, ..self }
    }

    /// Executions for each of `rows` that this run produces or examines.
    fn for_each(self, rows: f64) -> Self {
        self.times((rows * self.fraction).max(1.0)).taking(1.0)
    }

    /// The result of `plan` is kept, until a parameter changes.
    fn kept(self, plan: &Plan) -> Self {
        match plan.extParam.is_null() {
            true => self.at_most(self.processes),
            false => self,
        }
    }

    fn at_most(self, loops: f64) -> Self {
        let loops = self.loops.min(loops);
        Self { loops, ..self }
    }

    /// The processes do the work once between them.
    fn divided(self) -> Self {
        let processes = 1.0;
        Self {
            processes,
            ..self.times(1.0 / self.processes)
        }
    }

    fn with_workers(self, workers: i32) -> Self {
        let workers = f64::from(workers.max(1));
        let processes = workers + (1.0 - 0.3 * workers).max(0.0);
        Self {
            processes,
            ..self.times(processes)
        }
    }
}

struct Walk {
    accesses: Accesses,
    freshness: Freshness,
    visits: u32,
    sources: Vec<keys::Source>,
    /// By their places in the range table.
    targets: BTreeMap<pg_sys::Index, targets::Target>,
    /// `None` if the plan is not going to run.
    deferred: Option<pruning::Deferred>,
}

/// What one execution of a plan that is only being explained would access.
pub fn plan(root: &PlanState, freshness: Freshness) -> Vec<Access> {
    let mut walk = Walk::new(freshness);
    walk.visit(root, Run::ONCE);
    walk.take_accesses()
}

/// What an execution that is starting is sure to access. The partitions that it chooses later join
/// the running query then, with this `weight`.
pub fn starting(state: &pg_sys::EState, root: &PlanState, weight: u32) -> Vec<Access> {
    let mut walk = Walk::new(Freshness::Recent);
    walk.deferred = Some(pruning::Deferred::new());
    walk.visit(root, Run::ONCE);
    let accesses = walk.take_accesses();
    walk.pause(state, weight);
    accesses
}

/// The accesses that are known only when the execution has ended.
pub fn ended(state: &pg_sys::EState) -> Vec<Access> {
    let mut accesses = leaves::routed_rows(state);
    accesses.extend(pruning::left_to_workers(state));
    accesses
}

impl Walk {
    fn new(freshness: Freshness) -> Self {
        Self {
            accesses: Accesses::default(),
            freshness,
            visits: 0,
            sources: Vec::new(),
            targets: BTreeMap::new(),
            deferred: None,
        }
    }

    fn take_accesses(&mut self) -> Vec<Access> {
        std::mem::take(&mut self.accesses).finish()
    }

    fn visit(&mut self, node: &PlanState, run: Run) {
        self.visits += 1;
        // SAFETY: it only compares two addresses.
        if self.visits > MAX_VISITS || unsafe { stack_is_too_deep() } {
            return;
        }
        let examined = self.read(node, run);
        self.write_if_target(node);
        self.visit_subplans(node, run, examined);
        self.visit_members(node, run);
        if let Some(outer) = outer_of(node) {
            self.visit(outer, outer_run(node, outer, run));
        }
        // SAFETY: a child is null or a node.
        if let Some(inner) = unsafe { node.righttree.as_ref() } {
            let run = match node.type_ {
                NodeTag::T_NestLoopState => {
                    self.note_sources(node);
                    run.for_each(outer_of(node).map_or(1.0, rows_of))
                }
                NodeTag::T_RecursiveUnionState => run.times(RECURSION_DEPTH),
                _ => run,
            };
            self.visit(inner, run);
        }
    }

    /// `examined` is the rows that the node's filter sees, if more is known than the plan says.
    fn visit_subplans(&mut self, node: &PlanState, run: Run, examined: Option<f64>) {
        // SAFETY: both lists hold the states of subplans, each with its description and its node.
        let subplans = |list: *mut pg_sys::List| unsafe {
            items::<pg_sys::SubPlanState>(list).map(|state| (&*state.subplan, &*state.planstate))
        };
        let share_read = |subplan: &pg_sys::SubPlan, root: &PlanState| match subplan.subLinkType {
            SubLinkType::EXISTS_SUBLINK => 1.0 / rows_of(root),
            _ => 1.0,
        };
        for (subplan, root) in subplans(node.initPlan) {
            let run = run.kept(plan_of(root));
            self.visit(root, run.taking(share_read(subplan, root)));
        }
        if node.subPlan.is_null() {
            return;
        }
        // SAFETY: the filter is NIL or a list of expressions.
        let rows = match unsafe { pg_sys::contain_subplans(plan_of(node).qual.cast()) } {
            true => examined.or(outer_of(node).map(rows_of)).unwrap_or(0.0),
            false => 0.0,
        };
        for (subplan, root) in subplans(node.subPlan) {
            let run = match subplan.useHashTable {
                true => run.kept(plan_of(root)),
                false => run.for_each(rows.max(rows_of(node))),
            };
            self.visit(root, run.taking(share_read(subplan, root)));
        }
    }

    /// The children of nodes that have a list of them.
    fn visit_members(&mut self, node: &PlanState, run: Run) {
        // SAFETY: the tag says which type the node has, and each array has the length beside it.
        unsafe {
            // A node that prunes as it runs has no valid members yet.
            let (members, is_pruning, unshared) = match node.type_ {
                NodeTag::T_AppendState => {
                    let append = cast::<pg_sys::AppendState>(node);
                    let unshared = match plan_of(node).parallel_aware {
                        true => append.as_first_partial_plan,
                        false => 0,
                    };
                    let is_pruning = append.as_valid_subplans.is_null();
                    (
                        array(append.appendplans, append.as_nplans),
                        is_pruning,
                        unshared,
                    )
                }
                NodeTag::T_MergeAppendState => {
                    let merge = cast::<pg_sys::MergeAppendState>(node);
                    let is_pruning = merge.ms_valid_subplans.is_null();
                    (array(merge.mergeplans, merge.ms_nplans), is_pruning, 0)
                }
                NodeTag::T_BitmapAndState => {
                    let and = cast::<pg_sys::BitmapAndState>(node);
                    (array(and.bitmapplans, and.nplans), false, 0)
                }
                NodeTag::T_BitmapOrState => {
                    let or = cast::<pg_sys::BitmapOrState>(node);
                    (array(or.bitmapplans, or.nplans), false, 0)
                }
                NodeTag::T_SubqueryScanState => {
                    return self.visit(&*cast::<pg_sys::SubqueryScanState>(node).subplan, run);
                }
                NodeTag::T_CustomScanState => {
                    let children = items(cast::<pg_sys::CustomScanState>(node).custom_ps);
                    return children.for_each(|child| self.visit(child, run));
                }
                _ => return,
            };
            for (position, &member) in (0..).zip(members) {
                let run = if position < unshared {
                    run.divided()
                } else {
                    run
                };
                match is_pruning {
                    true => self.visit_if_run(node, member, (position, members.len()), run),
                    false => self.visit(&*member, run),
                }
            }
        }
    }
}

fn outer_run(node: &PlanState, outer: &PlanState, run: Run) -> Run {
    let plan = plan_of(node);
    let whole = run.taking(1.0);
    // SAFETY: the tag says which type the node's plan has.
    unsafe {
        match node.type_ {
            NodeTag::T_LimitState => run.taking(run.fraction * rows_of(node) / rows_of(outer)),
            NodeTag::T_SortState | NodeTag::T_HashState => whole.kept(plan),
            NodeTag::T_MaterialState => run.kept(plan),
            NodeTag::T_MemoizeState => {
                let entries = cast::<pg_sys::Memoize>(plan).est_entries;
                run.at_most(f64::from(entries.max(1)) * run.processes)
            }
            NodeTag::T_AggState => match cast::<pg_sys::Agg>(plan).aggstrategy {
                pg_sys::AggStrategy::AGG_SORTED => run,
                _ => whole,
            },
            NodeTag::T_GatherState => match cast::<pg_sys::Gather>(plan) {
                gather if gather.single_copy => run,
                gather => run.with_workers(gather.num_workers),
            },
            NodeTag::T_GatherMergeState => {
                run.with_workers(cast::<pg_sys::GatherMerge>(plan).num_workers)
            }
            NodeTag::T_BitmapHeapScanState if plan.parallel_aware => whole.divided(),
            NodeTag::T_BitmapHeapScanState | NodeTag::T_ModifyTableState => whole,
            _ => run,
        }
    }
}

fn plan_of(node: &PlanState) -> &Plan {
    // SAFETY: every node has a plan.
    unsafe { &*node.plan }
}

fn outer_of(node: &PlanState) -> Option<&PlanState> {
    // SAFETY: a child is null or a node.
    unsafe { node.lefttree.as_ref() }
}

/// For one execution in one process.
fn rows_of(node: &PlanState) -> f64 {
    plan_of(node).plan_rows.max(1.0)
}

/// # Safety
///
/// `node` is the first field of a `T`.
unsafe fn cast<T>(node: &impl Sized) -> &T {
    // SAFETY: the caller's promise.
    unsafe { &*std::ptr::from_ref(node).cast() }
}
