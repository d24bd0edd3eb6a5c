//! What the black-box tests share. They run the programs that `make` has built.

#![forbid(unsafe_code)]

mod sql;
mod tap;
mod tier;

pub use sql::Sql;
pub use tap::{Tampering, Tap};
pub use tier::{Tier, eventually};
