//! The server's flags.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Parser;
use mlcache_config::{ClicFlags, DEFAULT_SERVER, HostPort, MemoryLimit, Share};
use mlcache_daemon::{DEFAULT_MAX_CONNECTIONS, DirectReads, SocketMode, WatchFlags};
use mlcache_policy::PolicyName;

use crate::lower::LowerFlags;
use crate::security::SecurityFlags;

const EXAMPLES: &str = "\
Examples:
  mlcache-server --socket /run/mlcache/server.sock
  mlcache-server --memory 32GB --disk /var/cache/mlcache --disk-size 200GB --metrics 127.0.0.1:9432
  mlcache-server --config /etc/mlcache/server.toml

SIGHUP reads the file and the tokens again, and changes the memory, the policy, the shares and the tenants.";

/// They all take one lock for the policy's decisions, so more would seldom help.
const USUAL_MOST_THREADS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// The cache level that PostgreSQL instances share.
#[derive(Clone, PartialEq, Parser)]
#[command(
    name = "mlcache-server",
    version,
    after_help = EXAMPLES
)]
pub struct Flags {
    /// Where proxies connect. Any address but loopback needs a token and TLS
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    pub listen: HostPort,
    /// Memory for pages and their bookkeeping: auto for what the host can spare, a percentage for the same up to
    /// that part of its memory, or a size such as 4GB, which is all taken at the start
    #[arg(
        long,
        value_name = "SIZE",
        default_value = "auto",
        allow_hyphen_values = true
    )]
    pub memory: MemoryLimit,
    #[arg(long, value_name = "NAME", default_value = "mc2-plus")]
    #[arg(help = format!("What to keep: {}", PolicyName::list()))]
    pub policy: PolicyName,
    /// An instance's least and greatest part of the memory, as in primary=30%.. or reports=..10%. The name * is any other
    #[arg(long, value_name = "NAME=MIN..MAX", value_delimiter = ',')]
    pub share: Vec<Share>,
    /// Also listen on this Unix socket, for this host's proxy, or for instances that use none
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// The Unix socket's permissions, in octal
    #[arg(long, value_name = "MODE", default_value = "660")]
    pub socket_mode: SocketMode,
    /// Who on the socket may read pages straight from this server's memory
    #[arg(long, value_name = "WHO", default_value = "owner")]
    pub direct_reads: DirectReads,
    #[command(flatten)]
    pub security: SecurityFlags,
    /// How many threads serve connections [default: one for each core, up to 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: Option<u16>,
    /// For the port, and again for the socket. Further connections are refused
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    #[command(flatten)]
    pub watch: WatchFlags,
    #[command(flatten)]
    pub lower: LowerFlags,
    #[command(flatten)]
    pub clic: ClicFlags,
}

impl Flags {
    pub fn threads(&self) -> NonZeroUsize {
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        let given = self
            .threads
            .and_then(|threads| NonZeroUsize::new(threads.into()));
        given.unwrap_or(cores.min(USUAL_MOST_THREADS))
    }

    /// These flags, with those of `new` that a running server can take.
    pub fn reloaded(&self, new: &Self) -> Self {
        Self {
            memory: new.memory,
            policy: new.policy,
            clic: new.clic.clone(),
            share: new.share.clone(),
            security: self.security.reloaded(&new.security),
            ..self.clone()
        }
    }
}
