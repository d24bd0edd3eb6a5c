//! What the black-box tests share. They run the programs that `make` has built.

#![forbid(unsafe_code)]

mod command;
pub mod pages;
mod recorder;
mod reloading;
mod sql;
pub mod table;
mod tap;
mod tier;
mod transfers;

pub use command::{mlcache, outcome, simulate, variable};
pub use recorder::Recorder;
pub use reloading::{CONFIG, configure, http_get, reload};
pub use sql::Sql;
pub use tap::{Tampering, Tap};
pub use tier::{Tier, catch_up, eventually};
pub use transfers::Transfers;
