//! The functions behind the schema `mlcache`. Their SQL declarations are in the top-level `sql/`.

mod explain;
mod files;
mod instance;
mod link;
mod page_map;
mod round_trip;
mod tier;

use mlcache_protocol::{Counters, RelationName};
use pgrx::pg_sys::panic::ErrorReport;
use pgrx::prelude::*;

use crate::shared::{self, Shared};

fn fail(code: PgSqlErrorCode, message: impl Into<String>, hint: &str) -> ! {
    let report = ErrorReport::new(code, message.into(), "mlcache").set_hint(hint);
    report.report(PgLogLevel::ERROR);
    unreachable!("an error does not return")
}

fn preloaded() -> &'static Shared {
    shared::get().unwrap_or_else(|| {
        fail(
            PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "mlcache_hints was not loaded when the server started",
            "Add mlcache_hints to shared_preload_libraries and restart PostgreSQL.",
        )
    })
}

fn required<T>(argument: Option<T>, name: &str) -> T {
    argument.unwrap_or_else(|| {
        fail(
            PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("{name} must not be null"),
            "Give a value, or leave the argument out if it is optional.",
        )
    })
}

/// In the order in which the SQL function `counters` takes them.
fn counter_array(counters: &Counters) -> Vec<i64> {
    let in_order = [
        counters.buffer_hits,
        counters.os_cache_hits,
        counters.proxy_hits,
        counters.server_hits,
        counters.disk_reads,
        counters.demotes,
        counters.fills,
        counters.dropped,
        counters.errors,
        counters.mismatches,
        counters.tier_nanos,
        counters.disk_nanos,
        counters.demote_nanos,
    ];
    in_order.map(bigint).to_vec()
}

/// Whatever a peer reports, a few of these add up without overflow.
fn bigint(count: u64) -> i64 {
    count.min(i64::MAX as u64 / 8) as i64
}

fn oids(name: RelationName) -> (pg_sys::Oid, pg_sys::Oid) {
    (name.database.into(), name.relfilenode.into())
}

/// The bytes of a `text` in the database's encoding. If that lacks one of the characters, all
/// but ASCII are escaped.
fn text(utf8: &str) -> Vec<u8> {
    let utf8 = utf8.replace('\0', "\\0");
    in_database_encoding(&utf8).unwrap_or_else(|| {
        let escape = |c: char| match c.is_ascii() {
            true => c.to_string(),
            false => c.escape_unicode().to_string(),
        };
        utf8.chars().map(escape).collect::<String>().into_bytes()
    })
}

fn in_database_encoding(utf8: &str) -> Option<Vec<u8>> {
    const MAX_GROWTH: usize = 4;
    let from = pg_sys::pg_enc::PG_UTF8 as i32;
    // SAFETY: the buffers have the lengths that are passed, and the source is only read.
    unsafe {
        let to = pg_sys::GetDatabaseEncoding();
        if to == from || utf8.is_ascii() {
            return Some(utf8.into());
        }
        let procedure = pg_sys::FindDefaultConversionProc(from, to);
        let mut converted = vec![0; utf8.len() * MAX_GROWTH + 1];
        let (source, length) = (utf8.as_ptr().cast_mut(), utf8.len() as i32);
        let (target, room) = (converted.as_mut_ptr(), converted.len() as i32);
        let whole = procedure != pg_sys::InvalidOid
            && length
                == pg_sys::pg_do_encoding_conversion_buf(
                    procedure, from, to, source, length, target, room, true,
                );
        converted.retain(|&byte| byte != 0);
        whole.then_some(converted)
    }
}
