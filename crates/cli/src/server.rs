//! The flags that name a cache, for the commands that talk to one.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use mlcache_access::{CredentialFlags, Dialer};
use mlcache_client::Connection;
use mlcache_config::{DEFAULT_SERVER, HostPort};
use mlcache_protocol::{InstanceId, Status};

use crate::bridge;
use crate::failure::Failure;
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
    #[command(flatten)]
    credentials: CredentialFlags,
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
        let dialer = Dialer::new(self.server.clone(), &self.credentials)?;
        let connect = || {
            let mut connection = match &self.socket {
                Some(path) => Connection::unix(path, nobody)?,
                None if dialer.has_credentials() => {
                    Connection::over(bridge::connect(&dialer, deadline)?, nobody)?
                }
                None => Connection::tcp(self.server.as_str(), nobody, deadline)?,
            };
            let status = connection.status(deadline)?;
            anyhow::Ok((connection, status))
        };
        connect()
            .map_err(|error| harmless(format!("{error:#}")))
            .with_context(|| {
                let peer = self.peer();
                Failure::Unreachable(format!(
                    "no status from {peer} (is mlcache-server running? see --server and --socket)"
                ))
            })
    }
}
