//! The loaded, stopped clusters of which every contender gets fresh copies.

use futures_util::future::try_join_all;
use mlcache_sandbox::{Instance, Sandbox};
use tokio_postgres::Client;

use crate::cluster::address;
use crate::session::connect;
use crate::{Plan, Runner, Topology};

/// Indexes and TOAST count as data, and catalogs do not.
const DATA_BYTES: &str =
    "SELECT coalesce(sum(pg_total_relation_size(oid)), 0)::bigint FROM pg_class
                          WHERE relkind IN ('r', 'm') AND oid >= 16384";

pub struct Origins {
    /// One, or one for each instance.
    clusters: Vec<Instance>,
    /// The data in each.
    pub instance_bytes: u64,
}

impl Origins {
    pub fn load(plan: &Plan, sandbox: &Sandbox, runner: &Runner) -> anyhow::Result<Self> {
        let fill = async |_: &Instance, client: &Client, number: u64| {
            let seed = plan.load.seed.wrapping_add(number);
            plan.load.workload.load(client, seed).await
        };
        Self::load_by(plan, sandbox, runner, &[], fill)
    }

    /// `fill` puts the data into each cluster, which runs with `settings` meanwhile, and is told its number.
    pub fn load_by(
        plan: &Plan,
        sandbox: &Sandbox,
        runner: &Runner,
        settings: &[(&str, &str)],
        fill: impl AsyncFn(&Instance, &Client, u64) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let count = if plan.topology == Topology::Separate {
            plan.instances
        } else {
            1
        };
        let start = |number: u32| {
            let mut origin = sandbox.instance(&format!("origin-{number}"), &[])?;
            origin.set(&[
                (
                    "max_connections",
                    &(plan.instances * plan.load.clients + 10).to_string(),
                ),
                ("mlcache.proxy_socket", ""),
                ("mlcache.enabled", "off"),
                ("fsync", "off"),
                ("autovacuum", "off"),
                ("wal_level", "minimal"),
                ("max_wal_senders", "0"),
            ]);
            origin.set(settings).start().map(|()| origin)
        };
        let mut clusters: Vec<Instance> = (0..count).map(start).collect::<Result<_, _>>()?;
        let load = async |(origin, number): (&Instance, u64)| {
            let client = connect(&address(origin)).await?;
            client
                .batch_execute("CREATE EXTENSION mlcache_hints")
                .await?;
            fill(origin, &client, number).await?;
            anyhow::Ok(client.query_one(DATA_BYTES, &[]).await?.get::<_, i64>(0) as u64)
        };
        let loads = try_join_all(clusters.iter().zip(0..).map(load));
        let sizes = runner.step("loading the data".to_owned(), loads, None)?;

        for origin in &mut clusters {
            // A standby refuses to start from a checkpoint that had less in its WAL.
            origin.stop()?;
            origin
                .set(&[("wal_level", "replica"), ("max_wal_senders", "10")])
                .start()?;
            origin.stop()?;
        }
        Ok(Self {
            clusters,
            instance_bytes: sizes.into_iter().max().unwrap_or(0),
        })
    }

    pub fn distinct_bytes(&self) -> u64 {
        self.instance_bytes * self.clusters.len() as u64
    }

    pub fn remove(self) -> anyhow::Result<()> {
        self.clusters.into_iter().try_for_each(Instance::remove)
    }

    pub fn copy(&self, instance: usize, name: &str) -> anyhow::Result<Instance> {
        self.clusters[instance % self.clusters.len()].clone_as(name)
    }
}
