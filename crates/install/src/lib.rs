//! Finds PostgreSQL and mlcache's own files, and installs the extension.

#![forbid(unsafe_code)]

mod extension;
mod postgres;
mod programs;

pub use extension::{has_extension, install_extension, is_current, sql_version};
pub use postgres::Installation;
pub use programs::Programs;
