//! Carries the page map over a clean restart (rule 8). All of this runs in the postmaster, while it
//! has no children. Whatever goes wrong, PostgreSQL starts or stops all the same.

use std::cell::Cell;
use std::ffi::c_int;

use mlcache_page_map::{DataDirectory, PageMap, saved};
use pgrx::prelude::*;

use crate::postgres::{ProcessLocal, data_directory};
use crate::{io, settings};

static MAP: ProcessLocal<Cell<Option<PageMap<'static>>>> = ProcessLocal::new(Cell::new(None));

/// The map is new and empty: at the start, or after a crash.
pub fn started(map: PageMap<'static>) {
    // SAFETY: a plain read of a global, in the only thread.
    if unsafe { !pg_sys::IsPostmasterEnvironment } {
        return;
    }
    let is_first = MAP.replace(Some(map)).is_none();
    let directory = data_directory();
    if !is_first || !io::is_intercepted() {
        // If this fails, the file is refused at the next start, as outdated.
        let _ = saved::discard(&directory);
    } else {
        load(&directory, map);
    }
    if io::is_intercepted() {
        // SAFETY: the callback is guarded. It runs before shared memory goes, and children forget it.
        unsafe { pg_sys::on_shmem_exit(Some(stopping), pg_sys::Datum::null()) };
    }
}

fn load(directory: &DataDirectory, map: PageMap<'_>) {
    match saved::load(directory, map) {
        Ok(None) => {}
        Ok(Some(saved::Summary { pages, left_out })) => {
            log!(
                "mlcache: loaded the saved page map: {pages} pages, without {left_out} files that have changed"
            );
        }
        Err(cause) => log!("mlcache: dropped the saved page map: {cause}"),
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn stopping(status: c_int, _argument: pg_sys::Datum) {
    let Some(map) = MAP
        .get()
        .filter(|_| status == 0 && settings::SAVE_MAP.get())
    else {
        return;
    };
    // SAFETY: a plain read of a global, in the only thread.
    let syncs = unsafe { pg_sys::enableFsync };
    match saved::save(&data_directory(), map, syncs) {
        Ok(saved::Summary { pages, left_out }) => {
            log!("mlcache: saved the page map: {pages} pages, without {left_out} files")
        }
        Err(cause) => log!("mlcache: did not save the page map: {cause}"),
    }
}
