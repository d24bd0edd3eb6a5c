//! `survey` and `forget`: the page map's knowledge of whole relations.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use mlcache_page_map::RelationFile;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use super::{fail, preloaded, required};
use crate::io::{Learn, forget_file, is_intercepted, survey_file};
use crate::postgres::storage_name;
use crate::settings;
use crate::version::Locator;

const ALL_RELATIONS: &str = "SELECT oid FROM pg_class WHERE pg_relation_filenode(oid) IS NOT NULL";
/// A relation with its partitions, and their TOAST tables and indexes.
const FAMILY: &str = "
    WITH RECURSIVE family(oid) AS (
        SELECT $1
        UNION SELECT member FROM family, LATERAL (
            SELECT inhrelid FROM pg_inherits WHERE inhparent = family.oid
            UNION ALL SELECT reltoastrelid FROM pg_class WHERE oid = family.oid
            UNION ALL SELECT indexrelid FROM pg_index WHERE indrelid = family.oid
        ) AS members(member))
    SELECT oid FROM family JOIN pg_class USING (oid)";

#[pg_extern]
fn survey_database() -> i64 {
    survey(select(ALL_RELATIONS, None))
}

#[pg_extern]
fn survey_relation(relation: Option<Oid>) -> i64 {
    survey(family(relation))
}

#[pg_extern]
fn forget_all() {
    preloaded().map.forget_all();
}

#[pg_extern]
fn forget_relation(relation: Option<Oid>) {
    let shared = preloaded();
    for oid in family(relation) {
        for_each_file(oid, |file, _| forget_file(shared, file));
    }
}

/// Returns the blocks that were recorded.
fn survey(relations: Vec<Oid>) -> i64 {
    let shared = preloaded();
    if !is_intercepted() {
        fail(
            PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "mlcache cannot intercept this server's file calls, so the tier is off",
            "The server's log gave the reason at the start.",
        );
    }
    let mut blocks = 0;
    for oid in relations {
        for_each_file(oid, |file, name| {
            let before_read = |_: u32| {
                pg_sys::check_for_interrupts!();
                ControlFlow::Continue(())
            };
            blocks += i64::from(survey_file(shared, file, name, Learn::All, before_read)?);
            Ok(())
        });
    }
    if blocks > settings::TRACKED_BLOCKS.get().into() {
        warning!("mlcache: the survey was larger than mlcache.tracked_size, so some is forgotten");
    }
    blocks
}

fn family(relation: Option<Oid>) -> Vec<Oid> {
    let relation = required(relation, "relation");
    let family = select(FAMILY, Some(relation));
    if family.is_empty() {
        fail(
            PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE,
            format!("there is no relation with OID {}", relation.to_u32()),
            "Name a table or an index of this database.",
        );
    }
    family
}

fn select(query: &str, argument: Option<Oid>) -> Vec<Oid> {
    let arguments = Vec::from_iter(argument.map(Into::into));
    let oids = Spi::connect(|spi| {
        let rows = spi.select(query, None, &arguments)?;
        (rows.filter_map(|row| row.get(1).transpose())).collect::<Result<_, _>>()
    });
    oids.expect("the query returns OIDs")
}

/// Holds the relation's lock meanwhile. One that has been dropped has no files.
fn for_each_file(oid: Oid, mut work: impl FnMut(&File, RelationFile) -> io::Result<()>) {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: it is null or open. After an error, the abort closes it.
    let Some(relation) = (unsafe { pg_sys::try_relation_open(oid, lock).as_mut() }) else {
        return;
    };
    let forks = pg_sys::ForkNumber::MAIN_FORKNUM..=pg_sys::ForkNumber::INIT_FORKNUM;
    for fork in forks.filter(|_| storage_name(relation).is_some()) {
        let first = Locator::of(relation).path(fork);
        for segment in 0.. {
            let path = match segment {
                0 => first.clone(),
                _ => [&first, format!(".{segment}").as_bytes()].concat(),
            };
            let (name, path) = (
                RelationFile::parse(&path),
                Path::new(OsStr::from_bytes(&path)),
            );
            let Some(name) = name else { break };
            match File::open(path).and_then(|file| work(&file, name)) {
                Ok(()) => {}
                Err(cause) if cause.kind() == ErrorKind::NotFound => break,
                Err(cause) => fail(
                    PgSqlErrorCode::ERRCODE_IO_ERROR,
                    format!("could not read file {path:?}: {cause}"),
                    "Check the data directory's volume and permissions.",
                ),
            }
        }
    }
    // SAFETY: it is open under this lock.
    unsafe { pg_sys::relation_close(relation, lock) };
}
