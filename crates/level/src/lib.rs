//! One cache level: page memory under a policy, and the instances that use it. The server is one,
//! and so is a proxy with `--memory`. There are no sockets and no clock here.

#![forbid(unsafe_code)]

mod arena;
mod elastic;
mod instances;
mod level;
mod offers;
mod sizing;
mod status;
mod succession;

pub use arena::{BYTES_PER_PAGE, MemoryError, bytes_per_page, capacity};
pub use instances::Refusal;
pub use level::{Level, Placed, Reading};
pub use mlcache_pool::{Backing, Pinned, Remains, Sharing, release_remains};
pub use offers::{Offered, Storing};
