//! The `mlcache.*` settings. Reading one allocates nothing, so hooks may.

mod session;
mod steering;

use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use mlcache_protocol::MAX_NAME_BYTES;
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};
use pgrx::prelude::*;

pub use self::session::{
    Choices, ENABLED, OsCache, READ_AHEAD_BLOCKS, VERIFY, is_enabled, os_cache, timeout,
};
pub use self::steering::{Steering, steering};
use crate::postgres::shared_buffers;

pub const MAX_SOCKET_PATH_BYTES: usize = 107;
const BLOCKS_PER_MB: i32 = 128;

type Text = GucSetting<Option<CString>>;

static PROXY_SOCKET: Text = Text::new(Some(c"/run/mlcache/proxy.sock"));
static INSTANCE_NAME: Text = Text::new(Some(c""));
static HINT_HALF_LIFE_S: GucSetting<i32> = GucSetting::<i32>::new(60);
pub static TRACKED_BLOCKS: GucSetting<i32> = GucSetting::<i32>::new(16 * 1024 * BLOCKS_PER_MB);
static QUEUE_BLOCKS: GucSetting<i32> = GucSetting::<i32>::new(-1);

pub static SAVE_MAP: GucSetting<bool> = GucSetting::<bool>::new(true);
/// With -1, the survey goes as fast as the volume allows beside the queries.
pub static SURVEY_BLOCKS_PER_SECOND: GucSetting<i32> = GucSetting::<i32>::new(-1);

/// By default the queue is 1/32 of `shared_buffers`, as `wal_buffers` is, and from 2MB to 8MB. All of it gets used
/// in turn, so on a small host a large one would take memory from the cache.
pub fn queue_blocks() -> usize {
    let usual = (shared_buffers() as i32 / 32).clamp(2 * BLOCKS_PER_MB, 8 * BLOCKS_PER_MB);
    match QUEUE_BLOCKS.get() {
        -1 => usual as usize,
        blocks => blocks.max(BLOCKS_PER_MB) as usize,
    }
}

pub fn hint_half_life() -> Duration {
    Duration::from_secs(HINT_HALF_LIFE_S.get() as u64)
}

/// The path is empty if the instance is to use no tier.
pub fn with_proxy_socket<T>(work: impl FnOnce(&Path) -> T) -> T {
    with_text(&PROXY_SOCKET, |bytes| {
        work(Path::new(OsStr::from_bytes(bytes)))
    })
}

pub fn instance_name() -> Vec<u8> {
    with_text(&INSTANCE_NAME, <[u8]>::to_vec)
}

/// `work` must not reload the configuration.
fn with_text<T>(setting: &Text, work: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the setting is null or a C string, which lasts until the next reload.
    work(unsafe { bytes(*setting.as_ptr()) })
}

/// # Safety
///
/// `text` is null or a C string that lasts for `'a`.
unsafe fn bytes<'a>(text: *const c_char) -> &'a [u8] {
    match text.is_null() {
        true => &[],
        // SAFETY: the caller's promise.
        false => unsafe { CStr::from_ptr(text) }.to_bytes(),
    }
}

pub fn define() {
    define_text(
        c"mlcache.proxy_socket",
        c"The Unix socket of mlcache-proxy, or of a server on this host.",
        &PROXY_SOCKET,
        Some(check_socket),
    );
    define_text(
        c"mlcache.instance_name",
        c"This instance's name in the views; if empty, cluster_name, or else host and port.",
        &INSTANCE_NAME,
        Some(check_name),
    );
    GucRegistry::define_bool_guc(
        c"mlcache.save_map",
        c"Save the page map at a clean shutdown, so that the first queries after it hit.",
        c"",
        &SAVE_MAP,
        GucContext::Sighup,
        GucFlags::empty(),
    );
    session::define();
    steering::define();
    for (name, meaning, setting, (least, most), context, unit) in [
        (
            c"mlcache.hint_half_life",
            c"The time after which a query weighs half as much in the hints.",
            &HINT_HALF_LIFE_S,
            (1, 86_400),
            GucContext::Sighup,
            GucFlags::UNIT_S,
        ),
        (
            c"mlcache.survey_rate",
            c"The most that the background survey reads in a second; -1 for what the volume can spare, 0 for no survey.",
            &SURVEY_BLOCKS_PER_SECOND,
            (-1, 1 << 30),
            GucContext::Sighup,
            GucFlags::UNIT_BLOCKS,
        ),
        (
            c"mlcache.tracked_size",
            c"How much data the page map can describe.",
            &TRACKED_BLOCKS,
            (BLOCKS_PER_MB, 1 << 30),
            GucContext::Postmaster,
            GucFlags::UNIT_BLOCKS,
        ),
        (
            c"mlcache.queue_size",
            c"Shared memory for pages on their way to the tier; -1 to follow shared_buffers.",
            &QUEUE_BLOCKS,
            (-1, 1024 * BLOCKS_PER_MB),
            GucContext::Postmaster,
            GucFlags::UNIT_BLOCKS,
        ),
    ] {
        GucRegistry::define_int_guc(name, meaning, c"", setting, least, most, context, unit);
    }
    // SAFETY: the argument is a C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"mlcache".as_ptr()) };
}

fn define_text(
    name: &'static CStr,
    meaning: &'static CStr,
    setting: &'static Text,
    check: pg_sys::GucStringCheckHook,
) {
    let (context, flags) = (GucContext::Sighup, GucFlags::empty());
    // SAFETY: both checks are guarded.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            name, meaning, c"", setting, context, flags, check, None, None,
        );
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check_socket(
    value: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes the proposed value.
    let path = unsafe { bytes(*value) };
    accept(
        path.is_empty() || path.starts_with(b"/") && path.len() <= MAX_SOCKET_PATH_BYTES,
        c"Give an absolute path of at most 107 bytes, or an empty string for no tier.",
    )
}

#[pg_guard]
unsafe extern "C-unwind" fn check_name(
    value: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: PostgreSQL passes the proposed value.
    let name = unsafe { bytes(*value) };
    accept(
        name.len() <= MAX_NAME_BYTES,
        c"A name may have at most 255 bytes.",
    )
}

fn accept(valid: bool, accepted_form: &'static CStr) -> bool {
    if !valid {
        // SAFETY: PostgreSQL only reads the text, and it is static.
        unsafe { pg_sys::GUC_check_errdetail_string = accepted_form.as_ptr().cast_mut() };
    }
    valid
}
