//! Throwaway PostgreSQL instances and daemons, for the demo, the benchmarks and the tests.
//!
//! Everything lives in one temporary folder, including a private PostgreSQL installation with the
//! extension, so the machine's own is never touched. Dropping a value stops its process.

#![forbid(unsafe_code)]

mod cgroup;
mod container;
mod crash;
mod daemon;
mod delay;
mod folder;
mod installation;
mod instance;
mod kept;
mod network;
mod process;
mod recorder;
mod usage;
mod wire;

pub use cgroup::{Cgroup, can_lift_throttle, lift_throttle};
pub use container::{Container, HostSpec, Limits, Throttle};
pub use daemon::Daemon;
pub use delay::DelayLine;
pub use folder::Sandbox;
pub use instance::Instance;
pub use kept::stop_kept;
pub use network::Network;
pub use nix::sys::signal::Signal;
pub use process::{Process, wait_until};
pub use recorder::Recorder;
pub use usage::{family_disk_bytes, family_memory_bytes, processor_time, resident_bytes};
pub use wire::{Condition, Wire};
