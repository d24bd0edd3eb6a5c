//! One contender's containers, with its instances and daemons in them.

use std::sync::Arc;
use std::time::Duration;

use mlcache_sandbox::{Cgroup, HostSpec, Instance, Sandbox, Throttle};
use mlcache_volume_model::Volume;

use super::catalog::Tier;
use super::daemons::{Daemons, Remote};
use super::data::DataSet;
use super::memory::Memory;
use super::{Side, Trial};
use crate::Topology;
use crate::cluster::{self, SETTINGS, address, kilobytes};
use crate::driver::Target;

/// What the sandbox and the load have set, and an installation does not.
const UNSET: [&str; 6] = [
    "mlcache.enabled",
    "mlcache.proxy_socket",
    "mlcache.survey_rate",
    "mlcache.tracked_size",
    "min_wal_size",
    "shared_preload_libraries",
];
/// Beyond those of the clients: the counters, a sort, and those that are kept for superusers.
const SPARE_CONNECTIONS: u32 = 10;
const LOG_LINES: usize = 25;

pub struct Deployment {
    /// A primary is first.
    pub instances: Vec<Instance>,
    pub daemons: Option<Daemons>,
    pub memory: Memory,
    /// Of each database host, and then of a cache host.
    pub cgroups: Vec<Cgroup>,
    /// A container ends with its last process, unless it is held here.
    hosts: Vec<Sandbox>,
}

impl Deployment {
    /// Starts the containers and the daemons. The instances are copied and configured, but not started.
    pub fn prepare(trial: &Trial, side: Side, data: &mut DataSet) -> anyhow::Result<Self> {
        let (sandbox, memory) = (trial.sandbox, trial.memory(side)?);
        let remote = match trial.setup.tier {
            Tier::Remote { added_delay } if side == Side::Mlcache => {
                Some((Arc::new(sandbox.network()?), added_delay))
            }
            _ => None,
        };
        let network = remote.as_ref().map(|(network, _)| network.clone());
        let throttle = Throttle {
            reads_per_second: trial.setup.iops,
            bytes_per_second: Volume::BYTES_PER_SECOND,
        };
        let spec = HostSpec {
            memory_bytes: memory.host,
            throttle: (side != Side::Limit).then_some(throttle),
            network: network.clone(),
        };
        let (mut hosts, mut cgroups) = (Vec::new(), Vec::new());
        for number in 1..=trial.database_hosts() {
            let container = sandbox.host(&format!("{side}-{number}"), spec.clone())?;
            cgroups.push(container.cgroup()?);
            hosts.push(sandbox.within(container));
        }
        let database_hosts = hosts.len();

        let mut cache_address = None;
        if memory.cache_host.is_some() {
            let spec = HostSpec {
                memory_bytes: memory.cache_host,
                throttle: None,
                network,
            };
            let container = sandbox.host("cache", spec)?;
            cgroups.push(container.cgroup()?);
            cache_address = remote.is_some().then(|| container.address()).transpose()?;
            hosts.push(sandbox.within(container));
        }
        let remote = remote
            .as_ref()
            .zip(cache_address)
            .map(|((network, added_delay), address)| Remote {
                address,
                network,
                added_delay: *added_delay,
            });
        let start_daemons = || {
            Daemons::start(
                trial,
                &hosts[hosts.len() - 1],
                &hosts[..database_hosts],
                remote,
            )
        };
        let daemons = (side == Side::Mlcache).then(start_daemons).transpose()?;

        let mut deployment = Self {
            instances: Vec::new(),
            daemons,
            memory,
            cgroups,
            hosts,
        };
        for number in 0..trial.setup.instances as usize {
            let mut instance = data.take(number)?;
            deployment.configure(&mut instance, number, trial)?;
            instance.move_to(&deployment.hosts[number % database_hosts], Vec::new());
            deployment.instances.push(instance);
        }
        Ok(deployment)
    }

    fn configure(
        &self,
        instance: &mut Instance,
        number: usize,
        trial: &Trial,
    ) -> anyhow::Result<()> {
        let (setup, options) = (&trial.setup, trial.options);
        // The copy may have been another contender's.
        for name in options
            .tier_settings
            .iter()
            .map(|(name, _)| name.as_str())
            .chain(UNSET)
        {
            instance.unset(name);
        }
        let connections = setup.instances * trial.plan.load.clients + SPARE_CONNECTIONS;
        instance.set(&SETTINGS).set(&[
            ("cluster_name", &cluster::name(setup.topology, number)),
            ("max_connections", &connections.to_string()),
            ("shared_buffers", &kilobytes(self.memory.shared_buffers)),
            (
                "effective_cache_size",
                &kilobytes(trial.ram / u64::from(setup.instances)),
            ),
            // One automatic ANALYZE would take up most of a round.
            ("autovacuum_analyze_scale_factor", "10"),
        ]);
        if let (Topology::Standbys, Some(primary)) = (setup.topology, self.instances.first()) {
            instance.follow(primary)?;
        }
        let mut users = Vec::from_iter(&options.settings);
        if let Some(daemons) = &self.daemons {
            let proxy = &daemons.proxies[number % daemons.proxies.len()];
            instance.set(&[
                ("shared_preload_libraries", "mlcache_hints"),
                ("mlcache.proxy_socket", &proxy.socket().to_string_lossy()),
            ]);
            users.extend(&options.tier_settings);
        }
        for (name, value) in users {
            instance.set(&[(name, value)]);
        }
        Ok(())
    }

    pub fn start(&mut self, trial: &Trial) -> anyhow::Result<()> {
        for instance in &mut self.instances {
            // Pages that were cached from outside would not count against the limit.
            instance.drop_os_cache()?;
            instance.start()?;
        }
        let Some(daemons) = &mut self.daemons else {
            return Ok(());
        };
        let is_off = |(name, _): &(String, String)| name == "mlcache.enabled";
        if !trial
            .options
            .settings
            .iter()
            .chain(&trial.options.tier_settings)
            .any(is_off)
        {
            for instance in &self.instances {
                instance.wait_for_tier("up")?;
            }
        }
        if trial.setup.tier == Tier::Killed {
            daemons.kill_server()?;
        }
        Ok(())
    }

    pub fn targets(&self) -> Vec<Target> {
        let target = |instance: &Instance| Target {
            name: instance.name().to_owned(),
            address: address(instance),
        };
        self.instances.iter().map(target).collect()
    }

    /// The cgroups of the hosts that have a volume. A cache host reads only its SSD.
    pub fn volume_cgroups(&self) -> &[Cgroup] {
        &self.cgroups[..self.cgroups.len() - usize::from(self.memory.cache_host.is_some())]
    }

    pub fn processor_time(&self) -> anyhow::Result<Duration> {
        self.cgroups.iter().map(Cgroup::processor_time).sum()
    }

    /// How many of its processes the kernel has killed for lack of memory.
    pub fn oom_kills(&self) -> anyhow::Result<u64> {
        self.cgroups.iter().map(Cgroup::oom_kills).sum()
    }

    /// The last lines of each log.
    pub fn logs(&self) -> String {
        let instances = self
            .instances
            .iter()
            .map(|instance: &Instance| ("PostgreSQL", instance.log()));
        let mut text = String::new();
        for (name, log) in self.daemons.iter().flat_map(Daemons::logs).chain(instances) {
            let lines = Vec::from_iter(log.lines());
            for line in &lines[lines.len().saturating_sub(LOG_LINES)..] {
                text += &format!("  {name}: {line}\n");
            }
        }
        text
    }

    /// Ends everything, and returns the copies to the data set if they are unchanged.
    pub fn end(self, trial: &Trial, data: &mut DataSet) -> anyhow::Result<()> {
        for (number, instance) in self.instances.into_iter().enumerate().rev() {
            match trial.setup.workload.writes() {
                true => instance.remove()?,
                false => data.give_back(number, instance)?,
            }
        }
        Ok(())
    }
}
