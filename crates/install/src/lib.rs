//! Finds PostgreSQL and mlcache's own files, and installs the extension.

#![forbid(unsafe_code)]

mod extension;
mod postgres;
mod programs;

pub use extension::install_extension;
pub use postgres::Installation;
pub use programs::Programs;
