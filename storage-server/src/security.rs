//! The flags that decide who may use the server.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use mlcache_access::{Tenants, is_world_readable};
use mlcache_config::HostPort;
use mlcache_daemon::{Listener, WrongFlags};
use tracing::warn;

#[derive(Clone, PartialEq, clap::Args)]
pub struct SecurityFlags {
    /// Serve TCP only to these tokens. Each line is TOKEN, TENANT TOKEN or TENANT TOKEN SIZE
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Serve TCP only over TLS, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback even without a token or TLS. Cached pages are table data
    #[arg(long)]
    pub insecure: bool,
    /// The tenant that --socket serves, if there are several
    #[arg(long, value_name = "TENANT")]
    socket_tenant: Option<String>,
}

impl SecurityFlags {
    /// These flags, with the tenants of `new`.
    pub fn reloaded(&self, new: &Self) -> Self {
        Self {
            token_file: new.token_file.clone(),
            socket_tenant: new.socket_tenant.clone(),
            ..self.clone()
        }
    }

    pub fn tenants(&self) -> anyhow::Result<Tenants> {
        for secret in [&self.token_file, &self.tls_key].into_iter().flatten() {
            if is_world_readable(secret) {
                warn!(file = ?secret, "every user can read this secret");
            }
        }
        let Some(path) = &self.token_file else {
            return Ok(Tenants::open());
        };
        Tenants::read(path).with_context(|| format!("--token-file {}", path.display()))
    }

    /// Its place among the tenants.
    pub fn socket_tenant(&self, tenants: &Tenants) -> Result<usize, WrongFlags> {
        match (&self.socket_tenant, tenants.all()) {
            (None, [_]) => Ok(0),
            (None, _) => Err(WrongFlags::new(
                "there are several tenants, so --socket needs --socket-tenant",
            )),
            (Some(name), _) => tenants.find(name).ok_or_else(|| {
                WrongFlags::new(format!("--socket-tenant {name}: there is no such tenant"))
            }),
        }
    }

    pub async fn listen(&self, address: &HostPort) -> anyhow::Result<Listener> {
        let tls = match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Some(mlcache_access::acceptor(chain, key)?),
            (None, None) => None,
            _ => bail!(WrongFlags::new("--tls-cert and --tls-key go together")),
        };
        let context = || format!("--listen {address}: cannot listen there");
        let found = Vec::from_iter(
            tokio::net::lookup_host(address.as_str())
                .await
                .with_context(context)?,
        );
        let is_local = found
            .iter()
            .all(|found| found.ip().to_canonical().is_loopback());
        if !is_local && (tls.is_none() || self.token_file.is_none()) {
            ensure!(
                self.insecure,
                WrongFlags::new(format!(
                    "--listen {address}: other hosts could reach it, and cached pages are table data; \
                     give --token-file, --tls-cert and --tls-key, or else --insecure"
                ))
            );
            warn!("listening beyond loopback without both a token and TLS");
        }
        Listener::tcp(&found, tls).await.with_context(context)
    }
}
