//! One contender's instances and daemons, on their volume.

use std::path::Path;

use anyhow::Context;
use mlcache_sandbox::{
    Daemon, Instance, Limits, Recorder, Sandbox, family_disk_bytes, family_memory_bytes,
};
use mlcache_volume_model::{BLOCK_BYTES, Volume};
use tokio_postgres::Config;

use crate::budget::{Budget, QUEUE_BYTES, tracked_bytes};
use crate::driver::Target;
use crate::origins::Origins;
use crate::{Contender, ModelHost, ModelVolume, Plan, Topology, VolumeKind};

/// All the processes share a few cores, and a stall there is no sign of a dead tier.
const TIMEOUT: &str = "2s";
/// The same for every contender, and so are the plans.
pub const SETTINGS: [(&str, &str); 10] = [
    ("fsync", "on"),
    ("synchronous_commit", "off"),
    ("autovacuum", "on"),
    ("autovacuum_naptime", "10s"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("wal_buffers", "2MB"),
    ("max_wal_size", "8GB"),
    ("wal_keep_size", "8GB"),
    ("hot_standby_feedback", "on"),
];

pub struct Cluster {
    /// A primary is first.
    instances: Vec<Instance>,
    /// The one that instances talk to is first, and the server is last.
    daemons: Vec<Daemon>,
    /// Under the model, one for each instance.
    hosts: Vec<ModelHost>,
    budget: Budget,
    sandbox: Sandbox,
}

pub fn address(instance: &Instance) -> Config {
    let mut config = Config::new();
    config
        .host_path(instance.host())
        .user(Instance::USER)
        .dbname("postgres");
    config
}

pub fn kilobytes(bytes: u64) -> String {
    format!("{}kB", bytes / BLOCK_BYTES * 8)
}

pub fn name(topology: Topology, number: usize) -> String {
    match (topology, number) {
        (Topology::Standbys, 0) => "primary".to_owned(),
        (Topology::Standbys, _) => format!("standby-{number}"),
        (Topology::Clones, _) => format!("clone-{}", number + 1),
        (Topology::Separate, _) => format!("separate-{}", number + 1),
    }
}

impl Cluster {
    pub fn start(
        plan: &Plan,
        contender: Contender,
        budget: Budget,
        ram: u64,
        origins: &Origins,
        sandbox: &Sandbox,
    ) -> anyhow::Result<Self> {
        let volume = if contender == Contender::AllInRam {
            VolumeKind::Local
        } else {
            plan.volume
        };
        let sandbox = match volume {
            VolumeKind::Real => {
                let container = sandbox.container(Limits {
                    memory_bytes: ram,
                    reads_per_second: Volume::IOPS,
                    read_bytes_per_second: Volume::BYTES_PER_SECOND,
                });
                sandbox
                    .within(container.context("--volume real cannot run here; --volume model can")?)
            }
            _ => sandbox.clone(),
        };
        let mut cluster = Self {
            instances: Vec::new(),
            daemons: Vec::new(),
            hosts: Vec::new(),
            budget,
            sandbox,
        };
        if let Contender::Tier(policy) = contender {
            let flags = [
                "--memory",
                &kilobytes(budget.server),
                "--policy",
                policy.as_str(),
                "--direct-reads",
                if plan.reads_directly { "all" } else { "off" },
            ];
            let server = cluster.sandbox.server(&flags)?;
            let proxy = plan.has_proxy.then(|| {
                cluster
                    .sandbox
                    .proxy(server.address(), &["--timeout", TIMEOUT])
            });
            cluster.daemons = proxy.transpose()?.into_iter().chain([server]).collect();
        }
        let model = (volume == VolumeKind::Model).then(|| ModelVolume::new(&cluster.sandbox));
        let model = model.transpose()?;
        for number in 0..plan.instances as usize {
            let mut instance = origins.copy(number, &name(plan.topology, number))?;
            cluster.configure(&mut instance, plan, ram, origins);
            if let (Topology::Standbys, Some(primary)) = (plan.topology, cluster.instances.first())
            {
                instance.follow(primary)?;
            }
            instance.move_to(&cluster.sandbox, Vec::new());
            if let Some(model) = &model {
                cluster
                    .hosts
                    .push(model.attach(&mut instance, budget.os_cache)?);
            } else if volume == VolumeKind::Real {
                // Pages that were cached from outside would not count against the limit.
                instance.drop_os_cache()?;
            }
            cluster.instances.push(instance);
        }
        // Or writing the copies out would disturb the run.
        cluster.sandbox.sync()?;
        for instance in &mut cluster.instances {
            instance.start()?;
            if !cluster.daemons.is_empty() {
                instance.wait_for_tier("up")?;
            }
        }
        Ok(cluster)
    }

    fn configure(&self, instance: &mut Instance, plan: &Plan, ram: u64, origins: &Origins) {
        instance.set(&SETTINGS).set(&[
            ("shared_buffers", &kilobytes(self.budget.shared_buffers)),
            (
                "effective_cache_size",
                &kilobytes(ram / u64::from(plan.instances)),
            ),
        ]);
        match self.daemons.first() {
            None => instance.set(&[("shared_preload_libraries", "")]),
            Some(nearest) => instance.set(&[
                ("mlcache.proxy_socket", &nearest.socket().to_string_lossy()),
                ("mlcache.enabled", "on"),
                ("mlcache.os_cache", "bypass"),
                ("mlcache.timeout", TIMEOUT),
                ("mlcache.queue_size", &kilobytes(QUEUE_BYTES)),
                (
                    "mlcache.tracked_size",
                    &kilobytes(tracked_bytes(plan, origins.instance_bytes)),
                ),
            ]),
        };
        for (name, value) in &plan.settings {
            instance.set(&[(name, value)]);
        }
    }

    pub fn targets(&self) -> Vec<Target> {
        let target = |instance: &Instance| Target {
            name: instance.name().to_owned(),
            address: address(instance),
        };
        self.instances.iter().map(target).collect()
    }

    pub fn record(&self, file: &Path) -> anyhow::Result<Recorder> {
        self.sandbox.recorder(
            self.daemons.last().context("only a tier can be recorded")?,
            file,
        )
    }

    /// The blocks that an instance has read from the volume, read-ahead included.
    pub fn disk_reads(&self, instance: usize) -> anyhow::Result<Option<u64>> {
        let Some(host) = self.hosts.get(instance) else {
            let postmaster = self.instances[instance].id().context("it is not running")?;
            return Ok(Some(family_disk_bytes(postmaster)? / BLOCK_BYTES));
        };
        host.disk_reads().map(Some)
    }

    /// Of all its processes, and the OS caches if they are modelled.
    pub fn memory_bytes(&self) -> anyhow::Result<u64> {
        let ids = self
            .instances
            .iter()
            .filter_map(Instance::id)
            .chain(self.daemons.iter().map(Daemon::id));
        let processes: u64 = ids.map(family_memory_bytes).sum::<anyhow::Result<u64>>()?;
        Ok(processes + self.hosts.len() as u64 * self.budget.os_cache)
    }

    /// PostgreSQL carries on without a daemon, so nothing else would show that one was lost.
    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        self.daemons.iter_mut().try_for_each(Daemon::ensure_running)
    }

    pub fn remove(self) -> anyhow::Result<()> {
        self.instances
            .into_iter()
            .rev()
            .try_for_each(Instance::remove)
    }
}
