//! The flags that name a cache, for the commands that talk to one.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use mlcache_client::Connection;
use mlcache_config::{DEFAULT_SERVER, HostPort};
use mlcache_protocol::{InstanceId, Status};

use crate::table::printable;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct ServerFlags {
    /// The cache server
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    server: HostPort,
    /// Ask through this socket of a proxy or a server instead
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

pub fn deadline() -> Instant {
    Instant::now() + PATIENCE
}

/// A peer's words must not steer the terminal.
pub fn harmless(error: impl ToString) -> anyhow::Error {
    anyhow::anyhow!(printable(&error.to_string()))
}

impl ServerFlags {
    pub fn peer(&self) -> String {
        let socket = self.socket.as_ref().map(|path| path.display().to_string());
        socket.unwrap_or_else(|| self.server.to_string())
    }

    pub fn connect(&self) -> anyhow::Result<(Connection, Status)> {
        let (nobody, deadline) = (InstanceId::default(), deadline());
        let connection = match &self.socket {
            Some(path) => Connection::unix(path, nobody),
            None => Connection::tcp(self.server.as_str(), nobody, deadline),
        };
        let connected = connection.and_then(|mut connection| {
            let status = connection.status(deadline)?;
            Ok((connection, status))
        });
        connected.map_err(harmless).with_context(|| {
            let peer = self.peer();
            format!("no status from {peer} (is mlcache-server running? see --server and --socket)")
        })
    }
}
