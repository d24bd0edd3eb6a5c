//! `mlcache-server`: the cache level that PostgreSQL instances share.

#![forbid(unsafe_code)]

mod recording;
mod security;
mod session;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::Parser;
use mlcache_access::{Tenant, Tenants};
use mlcache_config::{ClicFlags, DEFAULT_SERVER, HostPort, Size};
use mlcache_daemon::{
    Caller, DEFAULT_MAX_CONNECTIONS, DirectReads, Listener, LogLevel, SocketMode, Threads,
};
use mlcache_level::{Level, Sharing};
use mlcache_policy::{PolicyName, Seat};
use parking_lot::Mutex;
use tracing::info;

use crate::recording::Recording;
use crate::security::SecurityFlags;
use crate::session::{Server, ServerSession};

/// They all take one lock for the policy's decisions, so more would seldom help.
const USUAL_MOST_THREADS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// The cache level that PostgreSQL instances share.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example: mlcache-server --listen 127.0.0.1:7432 --memory 4GB"
)]
struct Flags {
    /// Where proxies connect. Any address but loopback needs a token and TLS
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    listen: HostPort,
    /// Memory for pages and their bookkeeping, all taken at the start, such as 4GB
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
    /// Who on the socket may read pages straight from this server's memory
    #[arg(long, value_name = "WHO", default_value = "owner")]
    direct_reads: DirectReads,
    #[command(flatten)]
    security: SecurityFlags,
    /// How many threads serve connections [default: one for each core, up to 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
    /// For the port, and again for the socket. Further connections are refused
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
    let tenants = flags.security.tenants()?;
    let local = (flags.socket.as_ref()).map(|_| flags.security.socket_tenant(&tenants));
    let local = local.transpose()?;
    let mut listeners = vec![flags.security.listen(&flags.listen).await?];
    let servers =
        servers(&flags, &tenants, local).with_context(|| format!("--memory {}", flags.memory))?;
    if let Some(path) = &flags.socket {
        listeners.push(Listener::unix(path, flags.socket_mode)?);
    }

    let ticking = servers.clone();
    tokio::spawn(mlcache_daemon::every_second(move || {
        for server in &ticking {
            let mut server = server.lock();
            server.level.tick();
            server.recording.tick();
        }
    }));
    let admit = move |caller: Caller<'_>| {
        let tenant = match caller {
            Caller::Local { .. } => local,
            Caller::Anonymous => (!tenants.has_tokens()).then_some(0),
            Caller::WithToken(token) => tenants.admit(token),
        };
        Some(ServerSession {
            server: servers[tenant?].clone(),
            reads_directly: flags.direct_reads.admits(caller),
        })
    };
    let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let threads = flags
        .threads
        .and_then(|threads| NonZeroUsize::new(threads.into()));
    let threads = Threads::start(threads.unwrap_or(cores.min(USUAL_MOST_THREADS)))?;
    mlcache_daemon::serve(listeners, threads, flags.max_connections, admit, shutdown).await;
    Ok(())
}

/// One for each tenant. They share nothing. `local` is the socket's tenant.
fn servers(
    flags: &Flags,
    tenants: &Tenants,
    local: Option<usize>,
) -> anyhow::Result<Vec<Arc<Mutex<Server>>>> {
    let server = |(place, (Tenant { name, .. }, memory)): (usize, (&Tenant, Size))| {
        let sharing = match local == Some(place) && flags.direct_reads != DirectReads::Off {
            true => Sharing::Readable,
            false => Sharing::Private,
        };
        let level = Level::new(
            flags.policy,
            flags.clic.options(),
            Seat::server,
            memory.0,
            sharing,
        );
        let level = match tenants.all() {
            [_] => level?,
            _ => level.with_context(|| format!("tenant {name} gets {memory}"))?,
        };
        info!(tenant = name, policy = %flags.policy, %memory, pages = level.capacity(), "cache ready");
        let recording = Recording::default();
        Ok(Arc::new(Mutex::new(Server { level, recording })))
    };
    tenants
        .all()
        .iter()
        .zip(tenants.divide(flags.memory)?)
        .enumerate()
        .map(server)
        .collect()
}
