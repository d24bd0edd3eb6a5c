//! Runs one workload on PostgreSQL with and without mlcache, on the same volume and in the same
//! total memory.
//!
//! [`Plan`] starts its own instances: it loads their [`origins`], gives each contender a [`budget`]
//! and a [`cluster`], and has a [`driver`] run the clients. [`compare_running`] drives a user's.
//! [`setups`] compares the two as they are installed, on containers that stand for users' hosts.

#![forbid(unsafe_code)]

mod budget;
mod cluster;
mod contender;
mod driver;
mod model;
mod origins;
mod plan;
mod probe;
mod report;
mod results;
mod runner;
mod running;
mod session;
pub mod setups;

pub use contender::Contender;
pub use driver::Load;
pub use model::{ModelHost, ModelVolume};
pub use plan::{Plan, Ram, Topology, VolumeKind};
pub use report::html;
pub use results::{Results, Run, Share, Table, significant};
pub use runner::Runner;
pub use running::compare_running;
