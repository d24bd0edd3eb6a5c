//! How a contender's RAM is divided among its hosts, and how much of it is `shared_buffers`.

use anyhow::Context;
use mlcache_config::Size;

use super::catalog::Tier;
use super::{Side, Trial};
use crate::Contender;
use crate::budget::{Budget, LEAST_OS_CACHE, MB};

/// What mlcache adds to a database host: the extension's workers, queue and page map, and the proxy.
const EXTENSION_AND_PROXY: u64 = 22 * MB;
const LEAST_CACHE_HOST: u64 = 32 * MB;

/// In bytes.
#[derive(Clone, Copy)]
pub struct Memory {
    /// Of each instance.
    pub shared_buffers: u64,
    /// Of each database host, if there is a limit.
    pub host: Option<u64>,
    /// Of the server's container, if it has its own.
    pub cache_host: Option<u64>,
}

impl Trial<'_> {
    pub(super) fn database_hosts(&self) -> u32 {
        match self.setup.tier {
            Tier::Remote { .. } => self.setup.instances,
            _ => 1,
        }
    }

    /// Where one process cannot be exempted from the throttle, a server with an SSD needs its own container.
    pub(super) fn has_cache_host(&self) -> bool {
        match self.setup.tier {
            Tier::Remote { .. } => true,
            Tier::LocalSsd => !mlcache_sandbox::can_lift_throttle(),
            _ => false,
        }
    }

    pub(super) fn memory(&self, side: Side) -> anyhow::Result<Memory> {
        let too_little = || {
            format!(
                "{} of RAM is too little for {side}; raise --scale or --ram",
                Size(self.ram)
            )
        };
        let budget = |contender: Contender, ram: u64| {
            Budget::of(
                contender,
                &self.plan,
                ram,
                self.instance_bytes,
                self.read_ahead_bytes,
            )
            .ok()
            .with_context(too_little)
        };
        let hosts = u64::from(self.database_hosts());
        let quarter = budget(Contender::StockQuarter, self.ram)?;
        let mut memory = Memory {
            shared_buffers: quarter.shared_buffers,
            host: Some(self.ram / hosts / MB * MB),
            cache_host: None,
        };
        match side {
            Side::StockMost => {
                let ram = self.ram - self.sort_bytes().unwrap_or(0);
                let most = budget(Contender::StockMost, ram)?.shared_buffers;
                memory.shared_buffers = (most as f64 * self.stock_most_share) as u64;
            }
            Side::Limit if self.setup.tier != Tier::LocalSsd => {
                memory.shared_buffers = budget(Contender::AllInRam, self.ram)?.shared_buffers;
                memory.host = None;
            }
            Side::Mlcache if self.has_cache_host() => {
                let needed =
                    self.ram / hosts - quarter.os_cache + LEAST_OS_CACHE + EXTENSION_AND_PROXY;
                let host = self
                    .options
                    .host_bytes
                    .unwrap_or(needed)
                    .next_multiple_of(MB);
                let rest = self.ram.checked_sub(host.saturating_mul(hosts));
                memory.host = Some(host);
                memory.cache_host = Some(
                    rest.filter(|&rest: &u64| rest >= LEAST_CACHE_HOST)
                        .with_context(too_little)?,
                );
            }
            Side::StockQuarter | Side::Mlcache | Side::Limit => {}
        }
        Ok(memory)
    }

    pub(super) fn sort_bytes(&self) -> Option<u64> {
        self.setup.has_sort.then_some(self.ram / 3)
    }
}
