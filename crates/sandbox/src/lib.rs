//! Throwaway PostgreSQL instances and daemons, for the demo, the benchmarks and the tests.
//!
//! Everything lives in one temporary folder, including a private PostgreSQL installation with the
//! extension, so the machine's own is never touched. Dropping a value stops its process.

#![forbid(unsafe_code)]

mod container;
mod crash;
mod daemon;
mod folder;
mod installation;
mod instance;
mod kept;
mod process;
mod recorder;
mod usage;
mod wire;

pub use container::{Container, Limits};
pub use daemon::Daemon;
pub use folder::Sandbox;
pub use instance::Instance;
pub use kept::stop_kept;
pub use nix::sys::signal::Signal;
pub use process::{Process, wait_until};
pub use recorder::Recorder;
pub use usage::{family_disk_bytes, family_memory_bytes, processor_time, resident_bytes};
pub use wire::{Condition, Wire};
