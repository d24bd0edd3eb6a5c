//! The settings that a session may change for itself. An I/O worker follows those of the backend that
//! it reads for.

use std::ffi::{c_int, c_void};
use std::time::Duration;

use mlcache_client::MAX_BATCH;
use pgrx::guc::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting};
use pgrx::prelude::*;

use crate::shared;

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum OsCache {
    #[name = c"prefer"]
    Prefer,
    #[name = c"bypass"]
    Bypass,
    #[name = c"auto"]
    Auto,
}

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
static OS_CACHE: GucSetting<OsCache> = GucSetting::<OsCache>::new(OsCache::Auto);
pub static READ_AHEAD_BLOCKS: GucSetting<i32> = GucSetting::<i32>::new(MAX_BATCH as i32);
pub static VERIFY: GucSetting<f64> = GucSetting::<f64>::new(0.0);
static TIMEOUT_MS: GucSetting<i32> = GucSetting::<i32>::new(50);

/// All of them. Each word is valid on its own.
#[derive(Clone, Copy)]
pub struct Choices(pub [u64; Self::WORDS]);

impl Choices {
    pub const WORDS: usize = 5;

    pub fn current() -> Self {
        Self([
            ENABLED.get().into(),
            OS_CACHE.get().to_ordinal() as u64,
            VERIFY.get().to_bits(),
            TIMEOUT_MS.get() as u64,
            READ_AHEAD_BLOCKS.get() as u64,
        ])
    }

    /// Behind PostgreSQL's back, so put the old ones back before it runs again.
    pub fn adopt(self) {
        let [enabled, os_cache, verify, timeout, read_ahead] = self.0;
        // SAFETY: these are this process's own variables, and each gets a value that it may have.
        unsafe {
            *ENABLED.as_ptr() = enabled != 0;
            *OS_CACHE.as_ptr() = os_cache as i32;
            *VERIFY.as_ptr() = f64::from_bits(verify);
            *TIMEOUT_MS.as_ptr() = timeout as i32;
            *READ_AHEAD_BLOCKS.as_ptr() = read_ahead as i32;
        }
    }
}

/// Every hook asks this, so it reads the variable without the checks of [`GucSetting::get`].
#[inline]
pub fn is_enabled() -> bool {
    // SAFETY: it is this process's own variable.
    unsafe { *ENABLED.as_ptr() }
}

/// As [`is_enabled`], it is read without checks.
#[inline]
pub fn os_cache() -> OsCache {
    // SAFETY: it is this process's own variable, which holds the place of a variant.
    match unsafe { *OS_CACHE.as_ptr() } {
        0 => OsCache::Prefer,
        1 => OsCache::Bypass,
        _ => OsCache::Auto,
    }
}

pub fn timeout() -> Duration {
    Duration::from_millis(TIMEOUT_MS.get() as u64)
}

/// PostgreSQL is about to give this word of the [`Choices`] a new value.
fn publish(word: usize, value: u64) {
    if let Some(shared) = shared::get() {
        let mut choices = Choices::current();
        choices.0[word] = value;
        shared.publish_choices(choices);
    }
}

extern "C-unwind" fn assign_bool<const WORD: usize>(value: bool, _: *mut c_void) {
    publish(WORD, value.into());
}

extern "C-unwind" fn assign_int<const WORD: usize>(value: c_int, _: *mut c_void) {
    publish(WORD, value as u64);
}

extern "C-unwind" fn assign_real<const WORD: usize>(value: f64, _: *mut c_void) {
    publish(WORD, value.to_bits());
}

#[rustfmt::skip]
pub fn define() {
    use GucContext::Suset;
    let no_unit = GucFlags::empty();
    // SAFETY: the hooks raise no error, and cannot panic.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            c"mlcache.enabled",
            c"Use the cache tier.", c"",
            &ENABLED, Suset, no_unit, None, Some(assign_bool::<0>), None,
        );
        GucRegistry::define_enum_guc_with_hooks(
            c"mlcache.os_cache",
            c"Whether to prefer the OS cache to the tier, keep relation pages out of it, or choose by the memory.", c"",
            &OS_CACHE, Suset, no_unit, None, Some(assign_int::<1>), None,
        );
        GucRegistry::define_float_guc_with_hooks(
            c"mlcache.verify",
            c"The share of hits that are also compared with the file.", c"",
            &VERIFY, 0.0, 1.0, Suset, no_unit, None, Some(assign_real::<2>), None,
        );
        GucRegistry::define_int_guc_with_hooks(
            c"mlcache.timeout",
            c"The longest wait for the tier before the file is read.", c"",
            &TIMEOUT_MS, 1, 10_000, Suset, GucFlags::UNIT_MS, None, Some(assign_int::<3>), None,
        );
        GucRegistry::define_int_guc_with_hooks(
            c"mlcache.read_ahead",
            c"The most that a scan asks the tier for at once.", c"",
            &READ_AHEAD_BLOCKS, 0, MAX_BATCH as i32, Suset, GucFlags::UNIT_BLOCKS, None, Some(assign_int::<4>), None,
        );
    }
}
