//! What the proxy and the server share: listening, framing, limits, logs, metrics, reloads and shutdown.

pub mod buffers;
mod direct;
mod frames;
mod http;
mod listener;
pub mod metrics;
mod oom;
mod peer;
mod process;
mod reply;
mod resize;
mod serve;
mod stream;
mod threads;

pub use direct::{DirectReads, give_pool};
pub use frames::{FrameReader, ReadError};
pub use http::{Watched, serve_http};
pub use listener::{Listener, SocketMode};
pub use metrics::Metrics;
pub use oom::{act_as_janitor, volunteer_for_oom_kill};
pub use process::{Reloads, WatchFlags, WrongFlags, every_second, run, shutdown_signal};
pub use reply::Reply;
pub use resize::{Holder, LevelPlan, check_first_room, check_room, replace_level};
pub use serve::{Caller, DEFAULT_MAX_CONNECTIONS, Session, refuse, serve};
pub use threads::Threads;
