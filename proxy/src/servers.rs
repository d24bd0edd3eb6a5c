//! The servers that the flags name. A name with several addresses is as many servers, and is looked up again and again.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;
use mlcache_access::{CredentialFlags, Dialer, is_world_readable};
use mlcache_config::ServerAddress;
use mlcache_daemon::WrongFlags;
use parking_lot::Mutex;
use tokio::net::lookup_host;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::breaker::{Route, Transport, Upstream};
use crate::ring::Ring;

pub const BETWEEN_LOOKUPS: Duration = Duration::from_secs(5);
const LOOKUP_LIMIT: Duration = Duration::from_secs(2);
const TIMEOUT_ALONE: Duration = Duration::from_millis(250);
/// Under the default of `mlcache.timeout`, so that one silent server does not take instances off all the others.
const TIMEOUT_AMONG_SEVERAL: Duration = Duration::from_millis(40);
const MAX_SERVERS: usize = 256;

/// What sessions see.
pub struct Servers(Mutex<Ring>);

impl Servers {
    pub fn ring(&self) -> Ring {
        self.0.lock().clone()
    }
}

/// One `--server`, and the addresses that it last had.
struct Named {
    server: ServerAddress,
    transport: Transport,
    addresses: Vec<SocketAddr>,
}

/// Keeps [`Servers`] current.
pub struct Directory {
    pub servers: Arc<Servers>,
    names: Vec<Named>,
    read_timeout: Option<Duration>,
}

impl Directory {
    /// Returns after a first attempt to connect to each.
    pub async fn start(
        names: &[ServerAddress],
        credentials: &CredentialFlags,
        read_timeout: Option<Duration>,
    ) -> anyhow::Result<Self> {
        let servers = Arc::new(Servers(Mutex::new(Ring(Arc::new([])))));
        let mut directory = Self {
            servers,
            names: Vec::new(),
            read_timeout,
        };
        directory.name(names, credentials).await?;
        Ok(directory)
    }

    /// A connection that is open stays so, and the credentials are for the next.
    pub async fn name(
        &mut self,
        names: &[ServerAddress],
        credentials: &CredentialFlags,
    ) -> anyhow::Result<()> {
        ensure!(
            (1..=MAX_SERVERS).contains(&names.len()),
            WrongFlags::new(format!("--server must name 1 to {MAX_SERVERS} servers"))
        );
        let named = |name: &ServerAddress| {
            let old = self.names.iter().find(|old| old.server == *name);
            let addresses = old.map_or(Vec::new(), |old| old.addresses.clone());
            Ok(Named {
                server: name.clone(),
                transport: match name {
                    ServerAddress::Tcp(address) => {
                        Transport::Tcp(Arc::new(Dialer::new(address.clone(), credentials)?))
                    }
                    ServerAddress::Socket(path) => Transport::Socket(path.clone()),
                },
                addresses,
            })
        };
        self.names = names.iter().map(named).collect::<anyhow::Result<_>>()?;
        if let Some(secret) = credentials
            .token_file
            .as_ref()
            .filter(|file| is_world_readable(file))
        {
            warn!(file = ?secret, "every user can read this secret");
        }
        self.refresh().await;
        Ok(())
    }

    pub async fn refresh(&mut self) {
        join_all(self.names.iter_mut().map(Named::look_up)).await;
        let all = self
            .names
            .iter()
            .flat_map(|named| named.servers().into_iter().map(move |at| (named, at)));
        let address = |named: &Named, at: &[SocketAddr]| {
            at.first()
                .map_or(named.server.to_string(), SocketAddr::to_string)
        };
        let found = BTreeMap::from_iter(
            all.take(MAX_SERVERS)
                .map(|(named, at)| (address(named, &at), (named, at))),
        );
        let (Ring(old), is_alone) = (self.servers.ring(), found.len() == 1);
        let read_timeout = self.read_timeout.unwrap_or(if is_alone {
            TIMEOUT_ALONE
        } else {
            TIMEOUT_AMONG_SEVERAL
        });
        let upstream = async |(address, (named, at)): (String, (&Named, Vec<SocketAddr>))| {
            let name = if at == named.addresses {
                named.server.to_string()
            } else {
                address.clone()
            };
            let route = Route {
                transport: named.transport.clone(),
                at,
                name,
                is_alone,
                read_timeout,
            };
            match old.iter().find(|old| old.address == address) {
                Some(old) => {
                    old.set_route(route);
                    old.clone()
                }
                None => Upstream::start(address, route).await,
            }
        };
        let new: Arc<[Arc<Upstream>]> = join_all(found.into_iter().map(upstream)).await.into();
        *self.servers.0.lock() = Ring(new.clone());
        for gone in old
            .iter()
            .filter(|old| !new.iter().any(|new| Arc::ptr_eq(old, new)))
        {
            info!(server = %gone.address, "no longer using a server");
            gone.stop();
        }
    }
}

impl Named {
    /// A failure leaves the last addresses, so that an outage of DNS moves no page.
    async fn look_up(&mut self) {
        if let ServerAddress::Tcp(address) = &self.server
            && let Ok(Ok(found)) = timeout(LOOKUP_LIMIT, lookup_host(address.as_str())).await
        {
            self.addresses = found.collect();
            self.addresses.sort_unstable();
            self.addresses.dedup();
        }
    }

    /// Each server's addresses, of which it is hashed by the first. One server may have an address of each family,
    /// so only IPv4's tell servers apart if there are any. They sort first.
    fn servers(&self) -> Vec<Vec<SocketAddr>> {
        let has_v4 = self.addresses.iter().any(SocketAddr::is_ipv4);
        let counted = self
            .addresses
            .iter()
            .filter(|address| address.is_ipv4() == has_v4);
        match counted.clone().count() {
            0 | 1 => vec![self.addresses.clone()],
            _ => counted.map(|&address| vec![address]).collect(),
        }
    }
}
