//! `mlcache-proxy`: carries the pages and hints of one host's instances to the cache server.

#![forbid(unsafe_code)]

mod breaker;
mod cache;
mod link;
mod relay;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::Parser;
use mlcache_access::{CredentialFlags, Dialer, is_world_readable};
use mlcache_config::{ClicFlags, DEFAULT_SERVER, DEFAULT_SOCKET, HostPort, Size, parse_duration};
use mlcache_daemon::{
    DEFAULT_MAX_CONNECTIONS, DirectReads, Listener, LogLevel, SocketMode, Threads, serve,
};
use mlcache_level::{Level, Sharing};
use mlcache_policy::{PolicyName, Seat};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::breaker::Upstream;
use crate::cache::{Cache, CachingSession};
use crate::relay::Relay;

/// Carries the pages and hints of this host's PostgreSQL instances to the cache server.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example: mlcache-proxy --socket /run/mlcache/proxy.sock --server 127.0.0.1:7432"
)]
struct Flags {
    /// Where instances connect: their mlcache.proxy_socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// The socket's permissions, in octal. PostgreSQL's user needs to write to it
    #[arg(long, value_name = "MODE", default_value = "660")]
    socket_mode: SocketMode,
    /// The cache server
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    server: HostPort,
    #[command(flatten)]
    credentials: CredentialFlags,
    /// Memory for a cache level of the proxy's own, above the server's
    #[arg(
        long,
        value_name = "SIZE",
        default_value = "0",
        allow_hyphen_values = true
    )]
    memory: Size,
    /// The policy of that level, as for mlcache-server
    #[arg(long, value_name = "NAME", default_value = "mc2")]
    policy: PolicyName,
    /// Who may read pages straight from that level's memory
    #[arg(long, value_name = "WHO", default_value = "owner")]
    direct_reads: DirectReads,
    /// How long the server may take over a read before it counts as down
    #[arg(
        long,
        value_name = "TIME",
        default_value = "250ms",
        allow_hyphen_values = true
    )]
    #[arg(value_parser = parse_duration)]
    timeout: Duration,
    /// Further connections are refused. Each backend has one
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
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
    let dialer = Dialer::new(flags.server, &flags.credentials)?;
    if let Some(secret) = flags
        .credentials
        .token_file
        .filter(|file| is_world_readable(file))
    {
        warn!(file = ?secret, "every user can read this secret");
    }
    let level = (flags.memory > Size(0)).then(|| {
        Level::new(
            flags.policy,
            flags.clic.options(),
            Seat::proxy,
            flags.memory.0,
            if flags.direct_reads == DirectReads::Off {
                Sharing::Private
            } else {
                Sharing::Readable
            },
        )
    });
    let level = level
        .transpose()
        .with_context(|| format!("--memory {}", flags.memory))?;
    let listeners = vec![Listener::unix(&flags.socket, flags.socket_mode)?];

    let upstream = Upstream::start(dialer, flags.timeout).await;
    let relay = move || Relay::new(upstream.clone());
    let Some(level) = level else {
        serve(
            listeners,
            Threads::this_one(),
            flags.max_connections,
            move |_| Some(relay()),
            shutdown,
        )
        .await;
        return Ok(());
    };
    info!(policy = %flags.policy, memory = %flags.memory, pages = level.capacity(), "cache ready");
    let cache = Arc::new(Mutex::new(Cache {
        level,
        server_refuses_demotions: false,
    }));
    let ticking = cache.clone();
    tokio::spawn(mlcache_daemon::every_second(move || {
        ticking.lock().level.tick()
    }));
    serve(
        listeners,
        Threads::this_one(),
        flags.max_connections,
        move |caller| {
            Some(CachingSession::new(
                cache.clone(),
                relay(),
                flags.direct_reads.admits(caller),
            ))
        },
        shutdown,
    )
    .await;
    Ok(())
}
