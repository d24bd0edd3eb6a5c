//! What the proxy and the server share: listening, framing, limits, logs and shutdown.

mod frames;
mod listener;
mod peer;
mod process;
mod serve;

pub use frames::{FrameReader, ReadError};
pub use listener::{Listener, SocketMode};
pub use process::{LogLevel, every_second, run, shutdown_signal};
pub use serve::{Session, refuse, serve};
