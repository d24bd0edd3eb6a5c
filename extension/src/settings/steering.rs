//! `mlcache.steer_buffers`, which takes `auto` and every spelling of a Boolean value.

use std::ffi::{CStr, c_int};
use std::ptr::null;

use pgrx::pg_sys::{self, config_enum_entry};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Steering {
    Off,
    On,
    Auto,
}

/// PostgreSQL takes any unique prefix as a Boolean value. The first name of each value is the one that it shows.
const NAMES: [(Steering, &[&CStr]); 3] = [
    (Steering::Auto, &[c"auto"]),
    (
        Steering::On,
        &[
            c"on", c"true", c"tru", c"tr", c"t", c"yes", c"ye", c"y", c"1",
        ],
    ),
    (
        Steering::Off,
        &[
            c"off", c"of", c"false", c"fals", c"fal", c"fa", c"f", c"no", c"n", c"0",
        ],
    ),
];

static mut CHOSEN: c_int = Steering::Auto as c_int;

pub fn steering() -> Steering {
    // SAFETY: a plain read of this process's own variable.
    let chosen = unsafe { CHOSEN };
    let mut all = NAMES.into_iter().map(|(steering, _)| steering);
    all.find(|&steering| steering as c_int == chosen)
        .unwrap_or(Steering::Auto)
}

pub fn define() {
    let entries = NAMES.into_iter().flat_map(|(steering, names)| {
        (0..)
            .zip(names)
            .map(move |(place, name)| config_enum_entry {
                name: name.as_ptr(),
                val: steering as c_int,
                hidden: place > 0,
            })
    });
    let end = config_enum_entry {
        name: null(),
        val: 0,
        hidden: false,
    };
    // SAFETY: the texts, the variable and the list of names last as long as the process.
    unsafe {
        pg_sys::DefineCustomEnumVariable(
            c"mlcache.steer_buffers".as_ptr(),
            c"Have shared_buffers keep the ranges that the hints value most; auto does so while it saves reads.".as_ptr(),
            null(),
            &raw mut CHOSEN,
            Steering::Auto as c_int,
            Vec::from_iter(entries.chain([end])).leak().as_ptr(),
            pg_sys::GucContext::PGC_SIGHUP,
            0,
            None,
            None,
            None,
        );
    }
}
