//! What the black-box tests share. They run the programs that `make` has built.

#![forbid(unsafe_code)]

mod command;
mod recorder;
mod sql;
pub mod table;
mod tap;
mod tier;

pub use command::{mlcache, outcome, simulate};
pub use recorder::Recorder;
pub use sql::Sql;
pub use tap::{Tampering, Tap};
pub use tier::{Tier, eventually};
