//! Partitions that are pruned while a query runs, by a subquery's value or a join's.
//!
//! Which ones the query needs is unknown when it starts, and measuring a partition opens its
//! files. So each such member of an Append or a MergeAppend is walked just before its first
//! execution, if it ever has one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::c_void;

use mlcache_hinting::Access;
use pgrx::pg_sys::{AppendState, EState, ExecProcNodeMtd, NodeTag, PlanState, TupleTableSlot};
use pgrx::prelude::*;

use super::{Run, Walk, plan_of};
use crate::plans::running;
use crate::postgres::{ProcessLocal, when_reset};
use crate::shared;

/// The members that have not run yet, by their nodes.
pub type Deferred = BTreeMap<*mut PlanState, Member>;

pub struct Member {
    /// The function that [`first_execution`] has replaced.
    execute: ExecProcNodeMtd,
    /// One for each use of the subplan that it is in.
    runs: Vec<Run>,
    /// If it is in a Parallel Append: that node, and its position there.
    shared_by: Option<(*const AppendState, i32)>,
}

/// A query's walk that has deferred members.
struct Paused {
    walk: Walk,
    /// The executions that this one stands for.
    weight: u32,
}

/// By the address of the query's executor state.
static PAUSED: ProcessLocal<RefCell<BTreeMap<usize, Paused>>> =
    ProcessLocal::new(RefCell::new(BTreeMap::new()));

unsafe extern "C" {
    static parallel_leader_participation: bool;
}

impl Walk {
    /// Visits the member at this position, of so many, once it runs. `run` is as if none were pruned.
    ///
    /// # Safety
    ///
    /// The member is a node, to which there is no reference.
    pub(super) unsafe fn visit_if_run(
        &mut self,
        parent: &PlanState,
        member: *mut PlanState,
        (position, members): (i32, usize),
        run: Run,
    ) {
        // Each execution is taken to need one member.
        let share = run.times(1.0 / members as f64);
        let is_shared = parent.type_ == NodeTag::T_AppendState && plan_of(parent).parallel_aware;
        // A leader speaks for its workers, and learns what they prune only if it takes part.
        // SAFETY: a plain read of a global, in the only thread.
        let will_know = (run.processes <= 1.0 && !is_shared)
            || unsafe { (&raw const parallel_leader_participation).read_volatile() };
        let Some(deferred) = self.deferred.as_mut().filter(|_| will_know) else {
            // SAFETY: the caller's promise.
            return self.visit(unsafe { &*member }, share);
        };
        let entry = deferred.entry(member).or_insert_with(|| Member {
            // SAFETY: the caller's promise. The executor itself replaces this function as it goes.
            execute: unsafe { (*member).ExecProcNode.replace(first_execution) },
            runs: Vec::new(),
            shared_by: is_shared.then_some((std::ptr::from_ref(parent).cast(), position)),
        });
        // A member that runs at all runs at least once.
        let loops = share.loops.max(run.at_most(run.processes).loops);
        entry.runs.push(Run { loops, ..run });
    }

    /// Keeps the walk until the query ends, if it has deferred any members.
    pub(super) fn pause(self, state: &EState, weight: u32) {
        if self.deferred.as_ref().is_none_or(Deferred::is_empty) {
            return;
        }
        let id = std::ptr::from_ref(state).addr();
        // SAFETY: the context goes with the query and its nodes, also after an error.
        unsafe { when_reset(state.es_query_cxt, gone, id) };
        (PAUSED.borrow_mut()).insert(id, Paused { walk: self, weight });
    }

    /// Walks a deferred member, and gives it its own function back.
    ///
    /// # Safety
    ///
    /// The member's query has not ended.
    unsafe fn resume(&mut self, node: *mut PlanState) -> Option<Vec<Access>> {
        let member = self.deferred.as_mut()?.remove(&node)?;
        // SAFETY: the caller's promise.
        let node = unsafe {
            (*node).ExecProcNode = member.execute;
            &*node
        };
        for run in member.runs {
            self.visit(node, run);
        }
        Some(self.take_accesses())
    }
}

/// The accesses of the members that a Parallel Append chose, and that only workers have run.
pub fn left_to_workers(state: &EState) -> Vec<Access> {
    let mut paused = PAUSED.borrow_mut();
    let Some(Paused { walk, .. }) = paused.get_mut(&std::ptr::from_ref(state).addr()) else {
        return Vec::new();
    };
    // SAFETY: the query's nodes last until the executor ends.
    unsafe {
        let is_chosen = |(append, position): (*const AppendState, i32)| {
            pg_sys::bms_is_member(position, (*append).as_valid_subplans)
        };
        let members = walk.deferred.iter().flatten();
        let chosen = members.filter(|(_, member)| member.shared_by.is_some_and(is_chosen));
        let nodes = Vec::from_iter(chosen.map(|(&node, _)| node));
        let accesses = nodes.into_iter().filter_map(|node| walk.resume(node));
        accesses.flatten().collect()
    }
}

/// Like the hooks, it calls the executor outside pgrx's guard.
unsafe extern "C-unwind" fn first_execution(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the executor is running the node. An error jumps over this frame, which has nothing to drop.
    unsafe {
        reached(node);
        (*node)
            .ExecProcNode
            .map_or(std::ptr::null_mut(), |execute| execute(node))
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn reached(node: *mut PlanState) {
    // SAFETY: the executor is running the node, so its query has not ended.
    unsafe {
        let state = (*node).state;
        let resumed = (PAUSED.borrow_mut().get_mut(&state.addr()))
            .and_then(|paused: &mut Paused| Some((paused.walk.resume(node)?, paused.weight)));
        match (resumed, shared::get()) {
            (Some((accesses, weight)), Some(shared)) => {
                running::begin(shared, &*state, accesses, weight);
            }
            (Some(_), None) => {}
            // Another extension has wrapped this function, and goes on calling it.
            (None, _) => pg_sys::ExecSetExecProcNode(node, (*node).ExecProcNodeReal),
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn gone(id: *mut c_void) {
    // A FATAL error does not unwind, so one that comes during a walk leaves this borrowed as the process ends.
    if let Ok(mut paused) = PAUSED.try_borrow_mut() {
        paused.remove(&id.addr());
    }
}
