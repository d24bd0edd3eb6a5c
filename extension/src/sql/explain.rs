//! The hints of one query, without running it.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use std::ffi::CString;

use mlcache_hinting::Access;
use mlcache_policy::Hint;
use pgrx::pg_sys::{NodeTag, Oid};
use pgrx::prelude::*;

use super::{fail, preloaded, required};
use crate::plans;
use crate::postgres::items;

const WITH_PLANS: [NodeTag; 8] = [
    NodeTag::T_SelectStmt,
    NodeTag::T_InsertStmt,
    NodeTag::T_UpdateStmt,
    NodeTag::T_DeleteStmt,
    NodeTag::T_MergeStmt,
    NodeTag::T_ExecuteStmt,
    NodeTag::T_DeclareCursorStmt,
    NodeTag::T_CreateTableAsStmt,
];

/// The query is taken as bytes, since the database's encoding need not be UTF-8.
#[pg_extern]
fn read_plan(
    query: Option<&[u8]>,
) -> TableIterator<
    'static,
    (
        name!(relid, Oid),
        name!(part, &'static str),
        name!(pattern, &'static str),
        name!(blocks, i64),
        name!(accesses, f64),
        name!(marginal_gain, f64),
    ),
> {
    let shared = preloaded();
    let query = required(query, "query");
    let hint = |access: Access| {
        let hint = access.usage.hint(access, access.part);
        match shared.relations.find(access.relation) {
            Some(relation) => relation.advised(hint, access.part),
            None => hint,
        }
    };
    let hints = Vec::from_iter(plans::explained(|| explain(query)).into_iter().map(hint));
    let total = Hint::total_accesses(&hints);
    TableIterator::new(hints.into_iter().map(move |hint| {
        (
            hint.range.oid.into(),
            hint.range.part.as_str(),
            hint.pattern.as_str(),
            hint.blocks.into(),
            hint.accesses,
            hint.marginal_gain(total),
        )
    }))
}

/// Whether explaining it runs nothing. EXPLAIN does evaluate the arguments of an EXECUTE.
///
/// # Safety
///
/// `statement` is a node from the parser.
unsafe fn is_inert(statement: *const pg_sys::Node) -> bool {
    // SAFETY: each node is of the type that its tag names.
    unsafe {
        let is_constant = |value: &pg_sys::Node| match value.type_ {
            NodeTag::T_TypeCast => {
                let cast = std::ptr::from_ref(value).cast::<pg_sys::TypeCast>();
                (*(*cast).arg).type_ == NodeTag::T_A_Const
            }
            kind => kind == NodeTag::T_A_Const,
        };
        match (*statement).type_ {
            NodeTag::T_CreateTableAsStmt => {
                is_inert((*statement.cast::<pg_sys::CreateTableAsStmt>()).query)
            }
            NodeTag::T_ExecuteStmt => {
                items((*statement.cast::<pg_sys::ExecuteStmt>()).params).all(is_constant)
            }
            _ => true,
        }
    }
}

/// PostgreSQL checks the caller's privileges. The text is first parsed alone, so that it can
/// neither add a statement nor turn into an option of `EXPLAIN`.
fn explain(query: &[u8]) {
    let terminated = |text: &[u8]| CString::new(text).expect("a text value holds no zero byte");
    // SAFETY: the parser returns a list of statements, each with a node.
    let kinds: Vec<(NodeTag, bool)> = unsafe {
        let statements = pg_sys::pg_parse_query(terminated(query).as_ptr());
        let statements = items::<pg_sys::RawStmt>(statements);
        statements
            .map(|raw| ((*raw.stmt).type_, is_inert(raw.stmt)))
            .collect()
    };
    if let [(_, false)] = kinds[..] {
        fail(
            PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            "the arguments of EXECUTE must be constants, since they would be evaluated",
            "Write out their values.",
        );
    }
    if !matches!(kinds[..], [(kind, _)] if WITH_PLANS.contains(&kind)) {
        fail(
            PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
            "query must be exactly one statement that has a plan",
            "Give a SELECT, INSERT, UPDATE, DELETE, MERGE or EXECUTE, without EXPLAIN.",
        );
    }
    let command = terminated(&[b"EXPLAIN (COSTS off) ", query].concat());
    // SAFETY: SPI is connected. pgrx's own `update` would take a transaction id, which a standby
    // refuses.
    Spi::connect(|_| unsafe { pg_sys::SPI_execute(command.as_ptr(), false, 0) });
}
