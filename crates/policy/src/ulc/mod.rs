//! ULC (Jiang, Davis and Zhang, IEEE Transactions on Computers, 2007). The [`Client`] ranks each block
//! by its last reuse distance, and tags its read with the level that should keep it. Each level
//! below is a [`Server`] that obeys the tags, shares itself between clients by a global LRU stack,
//! and tells a client of its evicted blocks along with the next answer.

mod client;
mod server;
mod stack;

pub use self::client::Client;
pub use self::server::Server;
use crate::Tag;

/// The paper's L-out: the block is for a level that is not yet full, and otherwise for none.
const OUT: Tag = Tag(u8::MAX);
