//! `mlcache-server`: the cache level that PostgreSQL instances share.

#![forbid(unsafe_code)]

mod recording;
mod session;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::Parser;
use mlcache_config::{ClicFlags, DEFAULT_SERVER, HostPort, Size};
use mlcache_daemon::{Listener, LogLevel, SocketMode};
use mlcache_level::Level;
use mlcache_policy::{PolicyName, Seat};
use parking_lot::Mutex;
use tracing::info;

use crate::recording::Recording;
use crate::session::{Server, ServerSession};

/// The cache level that PostgreSQL instances share.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example: mlcache-server --listen 127.0.0.1:7432 --memory 4GB"
)]
struct Flags {
    /// Where proxies connect. Anyone who can connect can read cached table data
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    listen: HostPort,
    /// Memory for pages and their bookkeeping, all taken at the start, such as 4GB. Policies that
    /// remember evicted pages take up to 5% more
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    memory: Size,
    #[arg(long, value_name = "NAME", default_value = "mc2-plus")]
    #[arg(help = format!("What to keep: {}", PolicyName::list()))]
    policy: PolicyName,
    /// Also listen on this Unix socket, for instances on this host that use no proxy
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The Unix socket's permissions, in octal
    #[arg(long, value_name = "MODE", default_value = "660")]
    socket_mode: SocketMode,
    /// The least important messages to log
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,
    #[command(flatten)]
    clic: ClicFlags,
}

fn main() -> ExitCode {
    let flags: Flags = mlcache_config::parse();
    mlcache_daemon::run(flags.log_level, run(flags))
}

async fn run(flags: Flags) -> anyhow::Result<()> {
    let shutdown = mlcache_daemon::shutdown_signal()?;
    let level = Level::new(
        flags.policy,
        flags.clic.options(),
        Seat::server,
        flags.memory.0,
    );
    let level = level.with_context(|| format!("--memory {}", flags.memory))?;
    info!(policy = %flags.policy, memory = %flags.memory, pages = level.capacity(), "cache ready");

    let mut listeners = vec![Listener::tcp(flags.listen.as_str()).await?];
    if let Some(path) = &flags.socket {
        listeners.push(Listener::unix(path, flags.socket_mode)?);
    }
    let recording = Recording::default();
    let server = Arc::new(Mutex::new(Server { level, recording }));
    let ticking = server.clone();
    tokio::spawn(mlcache_daemon::every_second(move || {
        let mut server = ticking.lock();
        server.level.tick();
        server.recording.tick();
    }));
    mlcache_daemon::serve(listeners, move || ServerSession(server.clone()), shutdown).await;
    Ok(())
}
