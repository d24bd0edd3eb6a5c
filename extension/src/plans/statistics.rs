//! What ANALYZE has found out about a column.

use std::ffi::c_int;

use mlcache_hinting::Keys;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::postgres::array;

/// The numbers of one kind of statistic. `None` if the column has not been analysed.
fn numbers(table: Oid, column: i16, kind: u32) -> Option<Vec<f32>> {
    let cache = SysCacheIdentifier::STATRELATTINH as c_int;
    // SAFETY: the row is used only until it is released. After an error, the abort releases it.
    unsafe {
        let row = pg_sys::SearchSysCache3(cache, table.into(), column.into(), false.into());
        if row.is_null() {
            return None;
        }
        let (mut slot, only_numbers) = (
            pg_sys::AttStatsSlot::default(),
            pg_sys::ATTSTATSSLOT_NUMBERS as c_int,
        );
        pg_sys::get_attstatsslot(
            &mut slot,
            row,
            kind as c_int,
            pg_sys::InvalidOid,
            only_numbers,
        );
        let numbers = array(slot.numbers, slot.nnumbers).to_vec();
        pg_sys::free_attstatsslot(&mut slot);
        pg_sys::ReleaseSysCache(row);
        Some(numbers)
    }
}

/// How the values of a column are spread. Users can see their hints, so this is `None` for a table
/// that the user may not read in full.
pub fn keys(table: Oid, column: i16) -> Option<Keys> {
    // SAFETY: the plan holds a lock on the table.
    let is_readable = unsafe {
        pg_sys::pg_class_aclcheck(
            table,
            pg_sys::GetUserId(),
            pg_sys::ACL_SELECT as pg_sys::AclMode,
        ) == pg_sys::AclResult::ACLCHECK_OK
            && pg_sys::check_enable_rls(table, pg_sys::InvalidOid, true)
                != pg_sys::CheckEnableRlsResult::RLS_ENABLED as c_int
    };
    if !is_readable {
        return None;
    }
    let frequencies = numbers(table, column, pg_sys::STATISTIC_KIND_MCV)?;
    Some(Keys {
        common: frequencies.len() as u32,
        share: frequencies.iter().copied().map(f64::from).sum(),
    })
}

/// From 0 to 1: how closely a table's rows are in the order of its index.
pub fn order(index: Oid) -> f64 {
    // The planner's own discount for further columns.
    const WITH_MORE_COLUMNS: f64 = 0.75;
    // SAFETY: as in `numbers`. An index has one key at least.
    let (table, column, columns) = unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::INDEXRELID as c_int, index.into());
        if row.is_null() {
            return 0.0;
        }
        let form = pg_sys::GETSTRUCT(row).cast::<pg_sys::FormData_pg_index>();
        let found = (
            (*form).indrelid,
            (&raw const (*form).indkey.values).cast::<i16>().read(),
            (*form).indnkeyatts,
        );
        pg_sys::ReleaseSysCache(row);
        found
    };
    let correlation = numbers(table, column, pg_sys::STATISTIC_KIND_CORRELATION);
    let correlation = correlation
        .and_then(|numbers| numbers.first().copied())
        .map_or(0.0, f64::from);
    correlation.abs() * if columns > 1 { WITH_MORE_COLUMNS } else { 1.0 }
}
