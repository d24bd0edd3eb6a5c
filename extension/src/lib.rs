//! `mlcache_hints`: the PostgreSQL side of mlcache.
//!
//! - [`plans`] turns query plans into hints.
//! - [`io`] intercepts the buffer manager's file I/O. The safety rules are stated there.
//! - [`worker`] sends hints, demotions and fills, so that no backend waits for them.
//! - [`shared`] is the memory through which those three talk, and [`sql`] shows it.
//! - [`restart`] saves and loads the page map, and [`version`] has what differs between majors.

// Nearly every module meets PostgreSQL through raw pointers. The logic is in safe crates.
#![allow(unsafe_code)]

mod identity;
mod io;
mod plans;
mod postgres;
mod restart;
mod settings;
mod shared;
mod sql;
mod version;
mod worker;

use pgrx::prelude::*;

pgrx::pg_module_magic!();

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // SAFETY: a plain read of a global, in the only thread.
    if unsafe { !pg_sys::process_shared_preload_libraries_in_progress } {
        return;
    }
    settings::define();
    shared::install();
    plans::install();
    io::steering::install();
    match io::intercept() {
        Ok(()) => worker::register(),
        Err(cause) => warning!("mlcache: the tier stays off: {cause}"),
    }
    #[cfg(feature = "pg18")]
    io::uring::install();
}
