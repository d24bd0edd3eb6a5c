//! Pages in a Redis or Valkey Cluster. Those of one extent share a hash slot, so that a scan's come in one `MGET`.

use std::fmt::Write;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use mlcache_daemon::WrongFlags;
use mlcache_protocol::Page;
use redis::cluster::{ClusterClient, ClusterConfig};
use redis::cluster_async::ClusterConnection;
use redis::{ConnectionAddr, IntoConnectionInfo};
use tracing::{info, warn};
use zerocopy::IntoBytes;

use super::Key;
use super::gate::Gate;

/// So that the cluster can evict the pages under any `volatile-` policy, and none stays for ever.
const LIFETIME_SECONDS: u32 = 24 * 3600;
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Overflow {
    pub gate: Arc<Gate>,
    cluster: ClusterConnection,
}

fn key_text(key: Key<'_>) -> String {
    let mut text = format!("mlcache:{}:{{{:x}}}", key.tenant, key.page.name.extent());
    for byte in key.page.as_bytes() {
        let _never_fails = write!(text, "{byte:02x}");
    }
    text
}

impl Overflow {
    /// A cluster that is down is tried again later. No message quotes a URL, which may have a password.
    pub async fn open(
        urls: &[String],
        timeout: Duration,
        is_insecure: bool,
    ) -> anyhow::Result<Self> {
        let mut nodes = Vec::new();
        for url in urls {
            let form = || WrongFlags::new("expected redis://[USER:PASSWORD@]HOST:PORT");
            let node = url.trim().into_connection_info().map_err(|_| form())?;
            let ConnectionAddr::Tcp(host, _) = node.addr() else {
                bail!(form());
            };
            let is_local = host == "localhost"
                || host
                    .parse()
                    .is_ok_and(|address: std::net::IpAddr| address.is_loopback());
            ensure!(
                is_local || is_insecure,
                WrongFlags::new(format!(
                    "pages are table data, and would reach {host} in the clear; give --insecure to allow that"
                ))
            );
            nodes.push(node);
        }
        let client = ClusterClient::builder(nodes)
            // One is for a slot that has moved.
            .retries(1)
            .min_retry_wait(1)
            .max_retry_wait(2)
            .max_connection_attempts(NonZeroUsize::MIN)
            .connection_timeout(PATIENCE)
            .response_timeout(PATIENCE.max(timeout))
            .build()
            .map_err(WrongFlags::new)?;
        let cluster = match client.get_async_connection().await {
            Ok(cluster) => {
                info!("connected to the overflow");
                cluster
            }
            Err(cause) => {
                warn!(cause = ?cause.to_string(), "the overflow is unavailable; it must be a Redis or Valkey Cluster");
                client.get_pending_async_connection_with_config(ClusterConfig::new())
            }
        };
        Ok(Self {
            gate: Gate::new("overflow", timeout),
            cluster,
        })
    }

    pub fn is_open(&self) -> bool {
        self.gate.is_open()
    }

    /// The keys are of one extent. After a failure, the result is empty.
    pub async fn get(&self, keys: &[Key<'_>]) -> Vec<Option<Box<Page>>> {
        let (mut cluster, mut command) = (self.cluster.clone(), redis::cmd("MGET"));
        command.arg(Vec::from_iter(keys.iter().copied().map(key_text)));
        let read = async move {
            Ok(command
                .query_async::<Vec<Option<Vec<u8>>>>(&mut cluster)
                .await?)
        };
        let values = self.gate.read(read).await.unwrap_or_default();
        keys.iter()
            .zip(values)
            .map(|(key, bytes)| self.gate.verify(key.page, &bytes?))
            .collect()
    }

    pub fn put(&self, key: Key<'_>, page: &Page) {
        self.gate.write(|| {
            let (mut cluster, mut command) = (self.cluster.clone(), redis::cmd("SET"));
            command
                .arg(key_text(key))
                .arg(&page.0[..])
                .arg("EX")
                .arg(LIFETIME_SECONDS);
            async move { Ok(command.exec_async(&mut cluster).await?) }
        });
    }
}
