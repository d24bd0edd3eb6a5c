//! The proxy's flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use mlcache_access::CredentialFlags;
use mlcache_config::{
    ClicFlags, DEFAULT_SERVER, DEFAULT_SOCKET, ServerAddress, Size, parse_duration,
};
use mlcache_daemon::{DEFAULT_MAX_CONNECTIONS, DirectReads, LevelPlan, SocketMode, WatchFlags};
use mlcache_level::Sharing;
use mlcache_policy::PolicyName;

const EXAMPLES: &str = "\
Examples:
  mlcache-proxy --server /run/mlcache/server.sock --direct-reads all
  mlcache-proxy --server cache1:7432 --server cache2:7432 --token-file token --tls-ca ca.pem
  mlcache-proxy --config /etc/mlcache/proxy.toml

SIGHUP reads the file and the token again, and changes the servers, the memory and the policy.";

/// Carries the pages and hints of this host's PostgreSQL instances to the cache servers.
#[derive(Clone, PartialEq, Parser)]
#[command(
    name = "mlcache-proxy",
    version,
    after_help = EXAMPLES
)]
pub struct Flags {
    /// Where instances connect: their mlcache.proxy_socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
    /// The socket's permissions, in octal. PostgreSQL's user needs to write to it
    #[arg(long, value_name = "MODE", default_value = "660")]
    pub socket_mode: SocketMode,
    /// A cache server: HOST:PORT, or the path of its socket on this host. Give several, or a name with several
    /// addresses, to spread the pages over them
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_SERVER, value_delimiter = ',')]
    pub server: Vec<ServerAddress>,
    #[command(flatten)]
    pub credentials: CredentialFlags,
    /// Memory for a cache level of the proxy's own, above the server's
    #[arg(
        long,
        value_name = "SIZE",
        default_value = "0",
        allow_hyphen_values = true
    )]
    pub memory: Size,
    /// The policy of that level, as for mlcache-server
    #[arg(long, value_name = "NAME", default_value = "mc2")]
    pub policy: PolicyName,
    /// Who may read pages straight from that level's memory, or else from that of a server on a socket
    #[arg(long, value_name = "WHO", default_value = "owner")]
    pub direct_reads: DirectReads,
    /// How long a server that owes a read may be silent before it counts as down [default: 250ms, or 40ms with several]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    #[arg(value_parser = parse_duration)]
    pub timeout: Option<Duration>,
    /// Further connections are refused. Each backend has one
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    #[command(flatten)]
    pub watch: WatchFlags,
    #[command(flatten)]
    pub clic: ClicFlags,
}

impl Flags {
    /// `None` for no level of its own.
    pub fn level(&self) -> Option<LevelPlan> {
        (self.memory > Size(0)).then(|| LevelPlan {
            policy: self.policy,
            clic: self.clic.options(),
            is_server: false,
            is_elastic: false,
            memory: self.memory,
            sharing: if self.direct_reads == DirectReads::Off {
                Sharing::Private
            } else {
                Sharing::Readable
            },
        })
    }

    /// These flags, with those of `new` that a running proxy can take.
    pub fn reloaded(&self, new: &Self) -> Self {
        Self {
            server: new.server.clone(),
            credentials: new.credentials.clone(),
            memory: if self.level().is_some() && new.level().is_some() {
                new.memory
            } else {
                self.memory
            },
            policy: new.policy,
            clic: new.clic.clone(),
            ..self.clone()
        }
    }
}
