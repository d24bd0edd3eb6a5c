//! How large each relation is. The planner's hook keeps what only it knows, and block counts come
//! from the files, since a cached plan may be long out of date.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mlcache_hinting::{Method, Relation};
use pgrx::prelude::*;

use crate::postgres::{ProcessLocal, items, storage_name};

const MAX_REMEMBERED: usize = 8192;
const RECENT: Duration = Duration::from_secs(1);
/// For a relation that has neither been planned nor analysed.
const USUAL_TUPLES_PER_BLOCK: f64 = 100.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Now,
    /// Spares a short query the system calls.
    Recent,
}

#[derive(Clone, Copy, Default)]
struct Known {
    planned: Option<Estimate>,
    measured: Option<(Relation, Instant)>,
}

#[derive(Clone, Copy)]
struct Estimate {
    tuples_per_block: Option<f64>,
    btree_height: Option<u32>,
    all_visible: f64,
}

static KNOWN: ProcessLocal<RefCell<BTreeMap<u32, Known>>> =
    ProcessLocal::new(RefCell::new(BTreeMap::new()));
static mut NEXT_HOOK: pg_sys::get_relation_info_hook_type = None;

pub fn install() {
    // SAFETY: the postmaster has one thread.
    unsafe {
        NEXT_HOOK = pg_sys::get_relation_info_hook;
        pg_sys::get_relation_info_hook = Some(planned);
    }
}

unsafe extern "C-unwind" fn planned(
    root: *mut pg_sys::PlannerInfo,
    oid: pg_sys::Oid,
    is_parent: bool,
    table: *mut pg_sys::RelOptInfo,
) {
    // SAFETY: the hook's own arguments. An error jumps over this frame, which has nothing to drop.
    unsafe {
        if let Some(next) = NEXT_HOOK {
            next(root, oid, is_parent, table);
        }
        if !is_parent && (super::dormancy().is_none() || super::is_explaining()) {
            remember(oid, table);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn remember(oid: pg_sys::Oid, table: *const pg_sys::RelOptInfo) {
    // SAFETY: the planner has filled in the table, and the list holds its indexes.
    let (table, indexes) = unsafe { (&*table, items::<pg_sys::IndexOptInfo>((*table).indexlist)) };
    let estimate = Estimate {
        tuples_per_block: density(table.tuples, table.pages.into()),
        btree_height: None,
        all_visible: table.allvisfrac,
    };
    update(oid, |known| known.planned = Some(estimate));
    for index in indexes {
        let estimate = Estimate {
            tuples_per_block: density(index.tuples, index.pages.into()),
            btree_height: index.tree_height.try_into().ok(),
            all_visible: 0.0,
        };
        update(index.indexoid, |known| known.planned = Some(estimate));
    }
}

/// `None` for a relation that is temporary or has no files.
pub fn measure(relation: &pg_sys::RelationData, freshness: Freshness) -> Option<Relation> {
    let (oid, name) = (relation.rd_id, storage_name(relation)?);
    if let Some(recent) = recent(oid, freshness).filter(|recent| recent.name == name) {
        return Some(recent);
    }
    // SAFETY: the relation is open and has storage.
    let (blocks, class) = unsafe {
        let open = std::ptr::from_ref(relation).cast_mut();
        let main = pg_sys::ForkNumber::MAIN_FORKNUM;
        (
            pg_sys::RelationGetNumberOfBlocksInFork(open, main),
            &*relation.rd_rel,
        )
    };
    let planned = known(oid).planned;
    // The planner's may be a guess from before the relation was analysed.
    let tuples_per_block = density(class.reltuples.into(), class.relpages.into())
        .or(planned.and_then(|planned| planned.tuples_per_block))
        .unwrap_or(USUAL_TUPLES_PER_BLOCK);
    let guessed_height = || {
        let below_metapage = f64::from(blocks.max(2) - 1);
        below_metapage.log(tuples_per_block.max(2.0)).ceil() as u32
    };
    let height = planned.and_then(|planned| planned.btree_height);
    let measured = Relation {
        oid: oid.to_u32(),
        name,
        blocks,
        tuples_per_block,
        method: match class.relam {
            pg_sys::BTREE_AM_OID => Method::Btree {
                height: height.unwrap_or_else(guessed_height),
            },
            pg_sys::GIST_AM_OID | pg_sys::SPGIST_AM_OID | pg_sys::GIN_AM_OID => Method::Tree,
            pg_sys::BRIN_AM_OID => Method::Brin,
            _ => Method::Flat,
        },
        all_visible: planned.map_or(0.0, |planned| planned.all_visible),
    };
    update(oid, |known| {
        known.measured = Some((measured, Instant::now()));
    });
    Some(measured)
}

/// For an index that the executor has not opened. `None` rather than a wait for its lock.
pub fn measure_closed(oid: pg_sys::Oid, freshness: Freshness) -> Option<Relation> {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the relation is opened under the lock. After an error, the abort releases both.
    recent(oid, freshness).or_else(|| unsafe {
        if !pg_sys::ConditionalLockRelationOid(oid, lock) {
            return None;
        }
        let open = pg_sys::try_relation_open(oid, pg_sys::NoLock as pg_sys::LOCKMODE);
        let measured = open.as_ref().and_then(|open| measure(open, freshness));
        if !open.is_null() {
            pg_sys::RelationClose(open);
        }
        pg_sys::UnlockRelationOid(oid, lock);
        measured
    })
}

fn density(tuples: f64, blocks: f64) -> Option<f64> {
    (tuples > 0.0 && blocks > 0.0).then(|| tuples / blocks)
}

fn recent(oid: pg_sys::Oid, freshness: Freshness) -> Option<Relation> {
    let (relation, at) = known(oid).measured?;
    (freshness == Freshness::Recent && at.elapsed() < RECENT).then_some(relation)
}

fn known(oid: pg_sys::Oid) -> Known {
    let known = KNOWN.borrow().get(&oid.to_u32()).copied();
    known.unwrap_or_default()
}

fn update(oid: pg_sys::Oid, change: impl FnOnce(&mut Known)) {
    let mut known = KNOWN.borrow_mut();
    if known.len() >= MAX_REMEMBERED {
        known.clear();
    }
    change(known.entry(oid.to_u32()).or_default());
}
