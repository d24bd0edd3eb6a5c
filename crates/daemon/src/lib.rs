//! What the proxy and the server share: listening, framing, limits, logs and shutdown.

pub mod buffers;
mod direct;
mod frames;
mod listener;
mod peer;
mod process;
mod reply;
mod serve;
mod stream;
mod threads;

pub use direct::{DirectReads, give_pool};
pub use frames::{FrameReader, ReadError};
pub use listener::{Listener, SocketMode};
pub use process::{LogLevel, every_second, run, shutdown_signal};
pub use reply::Reply;
pub use serve::{Caller, DEFAULT_MAX_CONNECTIONS, Session, refuse, serve};
pub use threads::Threads;
