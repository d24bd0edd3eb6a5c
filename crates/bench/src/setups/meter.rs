//! Reads a contender's counters, from its cgroups and from the extension's views.

use std::time::Instant;

use anyhow::ensure;
use futures_util::future::try_join_all;
use mlcache_config::Size;
use mlcache_sandbox::Cgroup;
use mlcache_volume_model::BLOCK_BYTES;
use tokio_postgres::{Client, Statement};

use super::deployment::Deployment;
use crate::session::connect;

const TIER_COUNTERS: &str =
    "SELECT proxy_hits + server_hits, mismatches, tier_time_ms, coalesce(down_time_ms, 0)
                             FROM mlcache.stats, mlcache.link";
const COMMITS: &str =
    "SELECT pg_stat_get_db_xact_commit(oid) FROM pg_database WHERE datname = current_database()";
const MODES: &str = "SELECT format('%s%s%s data %s room %s, link %s %s%s',
                                   os_cache, CASE WHEN is_dormant THEN ' dormant' END,
                                   CASE WHEN is_steering THEN ' steering' END,
                                   data_bytes >> 20, room_bytes >> 20, state, round(read_share::numeric, 2),
                                   CASE WHEN state = 'down' THEN ' (' || reason || ')' END)
                     FROM mlcache.modes, mlcache.link";
const SERVER: &str =
    "SELECT sum(cached_blocks)::bigint, sum(capacity_blocks)::bigint FROM mlcache.servers";

/// Totals over a contender's instances and containers, since they began or over a stretch of time.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub seconds: f64,
    pub transactions: f64,
    pub processor_seconds: f64,
    /// In blocks, with read-ahead and WAL.
    pub disk_reads: f64,
    pub tier_hits: f64,
    /// The time that backends have spent asking the tier.
    pub tier_seconds: f64,
    /// The mean over the instances.
    pub link_down_seconds: f64,
}

impl Counters {
    pub fn since(&self, before: &Self) -> Self {
        let gain = |figure: fn(&Self) -> f64| (figure(self) - figure(before)).max(0.0);
        Self {
            seconds: gain(|counters| counters.seconds),
            transactions: gain(|counters| counters.transactions),
            processor_seconds: gain(|counters| counters.processor_seconds),
            disk_reads: gain(|counters| counters.disk_reads),
            tier_hits: gain(|counters| counters.tier_hits),
            tier_seconds: gain(|counters| counters.tier_seconds),
            link_down_seconds: gain(|counters| counters.link_down_seconds),
        }
    }
}

pub struct Meter {
    /// One to each instance, so that every contender pays for the same connections.
    pub connections: Vec<Client>,
    /// For each instance, if the contender has the extension.
    tier_counters: Vec<Statement>,
    started: Instant,
}

impl Meter {
    pub async fn open(deployment: &Deployment) -> anyhow::Result<Self> {
        let targets = deployment.targets();
        let connections =
            try_join_all(targets.iter().map(|target| connect(&target.address))).await?;
        let extended = connections.iter().filter(|_| deployment.daemons.is_some());
        Ok(Self {
            tier_counters: try_join_all(
                extended.map(|client: &Client| client.prepare(TIER_COUNTERS)),
            )
            .await?,
            connections,
            started: Instant::now(),
        })
    }

    /// Without a count of `transactions`, it takes PostgreSQL's, which is up to a second late.
    pub async fn read(
        &self,
        deployment: &Deployment,
        transactions: Option<u64>,
    ) -> anyhow::Result<Counters> {
        let volumes = deployment.volume_cgroups().iter().map(Cgroup::read_bytes);
        let mut counters = Counters {
            seconds: self.started.elapsed().as_secs_f64(),
            transactions: transactions.unwrap_or(0) as f64,
            processor_seconds: deployment.processor_time()?.as_secs_f64(),
            disk_reads: (volumes.sum::<anyhow::Result<u64>>()? / BLOCK_BYTES) as f64,
            ..Counters::default()
        };
        for (client, statement) in self.connections.iter().zip(&self.tier_counters) {
            let row = client.query_one(statement, &[]).await?;
            let mismatches: i64 = row.try_get(1)?;
            ensure!(
                mismatches == 0,
                "{mismatches} pages differed from the page map"
            );
            counters.tier_hits += row.try_get::<_, i64>(0)? as f64;
            counters.tier_seconds += row.try_get::<_, f64>(2)? / 1e3;
            counters.link_down_seconds +=
                row.try_get::<_, f64>(3)? / 1e3 / self.connections.len() as f64;
        }
        for client in self.connections.iter().filter(|_| transactions.is_none()) {
            counters.transactions +=
                client.query_one(COMMITS, &[]).await?.try_get::<_, i64>(0)? as f64;
        }
        Ok(counters)
    }

    /// One line on a stretch of time, and on the state at its end. The modes are the first instance's.
    pub async fn describe(
        &self,
        deployment: &Deployment,
        stretch: &Counters,
    ) -> anyhow::Result<String> {
        let rate = |count: f64| count / stretch.seconds;
        let mut line = format!(
            "{:8.1} txn/s {:6.0} disk/s {:6.0} hits/s cpu {:3.0}% mem",
            rate(stretch.transactions),
            rate(stretch.disk_reads),
            rate(stretch.tier_hits),
            100.0 * rate(stretch.processor_seconds),
        );
        for cgroup in &deployment.cgroups {
            line += &format!(
                " {}(os {})",
                cgroup.memory_bytes()? >> 20,
                cgroup.os_cache_bytes()? >> 20
            );
        }
        if deployment.daemons.is_some() {
            let client = &self.connections[0];
            // The view of the servers fails while the tier is down.
            let server = client.query_one(SERVER, &[]).await.ok();
            let size = |column: usize| {
                Some(Size(
                    server.as_ref()?.get::<_, Option<i64>>(column)? as u64 * BLOCK_BYTES,
                ))
            };
            if let Some((cached, capacity)) = size(0).zip(size(1)) {
                line += &format!(", server {cached} of {capacity}");
            }
            line += &format!(
                ", {}",
                client.query_one(MODES, &[]).await?.try_get::<_, &str>(0)?
            );
        }
        Ok(line)
    }
}
