//! Flags, variables and configuration files, the same for all three programs.

#![forbid(unsafe_code)]

mod address;
mod flags;
mod memory;
mod policy;
mod share;
mod text;
mod units;

pub use address::{DEFAULT_SERVER, DEFAULT_SOCKET, HostPort, ServerAddress};
pub use flags::{command, parse, parse_again, try_parse_from};
pub use memory::MemoryLimit;
pub use policy::ClicFlags;
pub use share::Share;
pub use text::read_text;
pub use units::{Size, parse_duration};
