//! A model of one cloud volume, and of the OS cache of each instance on it.
//!
//! It only keeps time: it says when each read would be done, and the caller waits until then. Its
//! state is atomics that start as zeros, so processes share it through files, and nobody waits for
//! a lock. A race can at worst read a block twice. Writes are free, and go to the OS cache.

#![forbid(unsafe_code)]

mod cache;
mod host;
mod volume;

pub use cache::Set;
pub use host::{Host, Reader, Totals};
pub use volume::Volume;

pub const BLOCK_BYTES: u64 = 8192;
/// Names the file of the [`Volume`], for the preloaded library.
pub const VOLUME_VARIABLE: &str = "MLCACHE_MODEL_VOLUME";
/// Names the file of the instance's [`Totals`], which its [`Set`]s follow.
pub const HOST_VARIABLE: &str = "MLCACHE_MODEL_HOST";

/// On a clock that all the processes share.
pub type Nanos = u64;
