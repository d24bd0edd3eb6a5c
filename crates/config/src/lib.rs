//! Flags, variables and configuration files, the same for all three programs.

#![forbid(unsafe_code)]

mod address;
mod flags;
mod policy;
mod text;
mod units;

pub use address::{DEFAULT_SERVER, DEFAULT_SOCKET, HostPort};
pub use flags::{parse, try_parse_from};
pub use policy::ClicFlags;
pub use text::read_text;
pub use units::{Size, parse_duration};
