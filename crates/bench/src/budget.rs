//! How each contender spends the same total memory.
//!
//! The allowances are what was measured, rounded up. A run reports what it really took, and a
//! container enforces the total.

use anyhow::Context;
use mlcache_config::Size;
use serde::Serialize;

use crate::{Contender, Plan};

pub const MB: u64 = 1 << 20;
pub const QUEUE_BYTES: u64 = 2 * MB;
/// An instance's background processes with an autovacuum worker, the connection that reads its
/// counters, its shared memory apart from the buffers, and what the kernel needs for them.
const INSTANCE: u64 = 18 * MB;
const CONNECTION: u64 = 3 * MB;
/// WAL in its buffers and on its way to the disk, the processes that move it, and compiled functions.
const WRITING: u64 = 11 * MB;
/// Sorts and hashes, at the default `work_mem`.
const ANALYTIC_WORK: u64 = 14 * MB;
/// Descriptors, the lookup table and page tables.
const PERCENT_ON_BUFFERS: u64 = 3;
const LEAST_BUFFERS: u64 = MB;
/// Read-ahead needs some.
pub const LEAST_OS_CACHE: u64 = 2 * MB;
/// The sender, and shared memory apart from the queue and the page map.
const EXTENSION: u64 = 3 * MB;
const TRACKED_PER_MAP_BYTE: u64 = 200;
/// Beyond its `--memory`, and without its program's file.
const SERVER: u64 = 10 * MB;
const PROXY: u64 = 5 * MB;

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Budget {
    /// Of each instance.
    pub shared_buffers: u64,
    /// Of each instance: what is left over for it.
    pub os_cache: u64,
    pub server: u64,
}

/// What an instance's page map must describe, with room to grow.
pub fn tracked_bytes(plan: &Plan, instance_bytes: u64) -> u64 {
    instance_bytes * if plan.load.workload.writes() { 2 } else { 1 } + 32 * MB
}

impl Budget {
    /// `instance_bytes` is one instance's data, and `window` the real kernel's read-ahead for a scan.
    pub(crate) fn of(
        contender: Contender,
        plan: &Plan,
        ram: u64,
        instance_bytes: u64,
        window: u64,
    ) -> anyhow::Result<Self> {
        Self::within(contender, plan, ram, instance_bytes, window).with_context(|| {
            let (ram, instances) = (Size(ram), plan.instances);
            format!("{ram} is too little for {instances} instances under {contender}; raise --ram or --scale")
        })
    }

    fn within(
        contender: Contender,
        plan: &Plan,
        ram: u64,
        instance_bytes: u64,
        window: u64,
    ) -> Option<Self> {
        let instances = u64::from(plan.instances);
        let work = if plan.load.workload.is_analytic() {
            ANALYTIC_WORK
        } else {
            0
        };
        let connections = plan.connections_per_client() * CONNECTION + work;
        let each = ram / instances;
        let instance = INSTANCE + WRITING * u64::from(plan.load.workload.writes());
        let for_caches = || each.checked_sub(instance + u64::from(plan.load.clients) * connections);
        let cost = |buffers: u64| buffers * (100 + PERCENT_ON_BUFFERS) / 100;
        // Two windows can be under way, and without room for them a process is killed.
        let with_windows = LEAST_OS_CACHE + 2 * window;
        let (shared_buffers, os_cache, server) = match contender {
            // So large that even a scan keeps its pages there. Only what is used takes memory.
            Contender::AllInRam => (5 * instance_bytes + 64 * MB, 0, 0),
            Contender::StockQuarter => (each / 4, for_caches()?.checked_sub(cost(each / 4))?, 0),
            Contender::StockMost => {
                let room = for_caches()?.checked_sub(with_windows)?;
                (room * 100 / (100 + PERCENT_ON_BUFFERS), with_windows, 0)
            }
            Contender::Tier(_) => {
                let buffers = LEAST_BUFFERS.max((each as f64 * plan.buffers) as u64);
                let map = tracked_bytes(plan, instance_bytes) / TRACKED_PER_MAP_BYTE;
                // The kernel still reads ahead in the WAL, and holds written pages until they are clean.
                let os_cache = if plan.load.workload.writes() {
                    with_windows
                } else {
                    LEAST_OS_CACHE
                };
                let own = cost(buffers) + os_cache + EXTENSION + QUEUE_BYTES + map;
                let server = (instances * for_caches()?.checked_sub(own)?)
                    .checked_sub(SERVER + PROXY * u64::from(plan.has_proxy))?;
                (
                    buffers,
                    os_cache,
                    Some(server).filter(|&bytes| bytes >= MB)?,
                )
            }
        };
        (shared_buffers >= LEAST_BUFFERS).then_some(Self {
            shared_buffers,
            os_cache,
            server,
        })
    }
}
