//! The proxy's metrics and health.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mlcache_daemon::{Holder, Metrics, Watched};

use crate::cache::OwnLevel;
use crate::servers::Servers;

pub struct Proxy {
    pub servers: Arc<Servers>,
    pub level: Option<OwnLevel>,
}

impl Watched for Proxy {
    fn measure(&self, metrics: &mut Metrics) {
        for server in &*self.servers.ring().0 {
            let (requests, outages) = (server.requests.load(Relaxed), server.outages.load(Relaxed));
            for (name, help, value) in [
                (
                    "proxy_server_up",
                    "1 while the proxy is connected to the server.",
                    server.is_up().into(),
                ),
                (
                    "proxy_requests_total",
                    "Requests that the proxy has sent and awaited.",
                    requests as f64,
                ),
                (
                    "proxy_shed_pages_total",
                    "Pages that the proxy did not ask for, since too many were on their way.",
                    server.shed_pages.load(Relaxed) as f64,
                ),
                (
                    "proxy_outages_total",
                    "Times that the proxy has lost its connection.",
                    outages as f64,
                ),
            ] {
                metrics.add(name, help, &[("server", &server.address)], value);
            }
        }
        if let Some(level) = &self.level {
            metrics.add_level(&[], &level.with_level(|level| level.status()));
        }
    }

    fn health(&self) -> Result<(), String> {
        let is_any_up = self.servers.ring().up().next().is_some();
        is_any_up
            .then_some(())
            .ok_or_else(|| "no server can be reached".to_owned())
    }
}
