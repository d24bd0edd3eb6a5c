//! A comparison on instances of its own.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Context;
use mlcache_config::Size;
use mlcache_sandbox::Sandbox;
use mlcache_workloads::Workload;
use serde::Serialize;

use crate::budget::{Budget, MB};
use crate::cluster::Cluster;
use crate::driver::Driver;
use crate::origins::Origins;
use crate::{Contender, Load, Results, Run, Runner};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Topology {
    /// Copies of one cluster
    Clones,
    /// One primary and its streaming replicas
    Standbys,
    /// Unrelated clusters
    Separate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum VolumeKind {
    /// A model of a cloud volume and of the OS caches, which needs no privileges
    Model,
    /// A Docker container with limits on memory and reads
    Real,
    /// This machine's disk and OS cache as they are, for tests and recordings
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ram {
    Bytes(Size),
    /// Of the distinct data.
    Times(f64),
}

impl FromStr for Ram {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let factor = text
            .trim()
            .strip_suffix(['x', 'X'])
            .and_then(|number| number.parse().ok());
        let times = factor
            .filter(|&factor: &f64| factor > 0.0 && factor <= 1000.0)
            .map(Self::Times);
        let ram = times.or(text.parse().ok().map(Self::Bytes));
        ram.ok_or("expected a size such as 2GB, or a multiple of the data such as 1.5x".to_owned())
    }
}

pub struct Plan {
    pub load: Load,
    pub topology: Topology,
    pub instances: u32,
    /// For everything together.
    pub ram: Ram,
    /// The part of it that is `shared_buffers` above a tier.
    pub buffers: f64,
    pub volume: VolumeKind,
    pub has_proxy: bool,
    /// Instances read the server's memory.
    pub reads_directly: bool,
    pub contenders: Vec<Contender>,
    /// For every instance of every contender.
    pub settings: Vec<(String, String)>,
    /// Where to record the first tier's run, with its warm-up.
    pub trace: Option<PathBuf>,
}

impl Plan {
    pub fn run(&self, sandbox: &Sandbox, runner: &Runner) -> anyhow::Result<Results> {
        let origins = Origins::load(self, sandbox, runner)?;
        let ram = match self.ram {
            Ram::Bytes(Size(bytes)) => bytes,
            Ram::Times(factor) => (factor * origins.distinct_bytes() as f64) as u64,
        } / MB
            * MB;
        let window = match self.volume {
            _ if matches!(self.load.workload, Workload::Lookups { .. }) => 0,
            VolumeKind::Real => sandbox.read_ahead_bytes()?,
            _ => 0,
        };
        let budget = |&contender: &Contender| {
            Budget::of(contender, self, ram, origins.instance_bytes, window)
        };
        let budgets: Vec<Budget> = self
            .contenders
            .iter()
            .map(budget)
            .collect::<Result<_, _>>()?;

        let mut results = Results::new(&self.load, self.instances as usize);
        (results.topology, results.volume) = (Some(self.topology), Some(self.volume));
        (results.data_bytes, results.ram_bytes) = (Some(origins.distinct_bytes()), Some(ram));
        (results.has_proxy, results.reads_directly) =
            (Some(self.has_proxy), Some(self.reads_directly));
        let mut trace = self.trace.as_ref();
        for (&contender, budget) in self.contenders.iter().zip(budgets) {
            let trace = trace.take_if(|_| matches!(contender, Contender::Tier(_)));
            let started = Cluster::start(self, contender, budget, ram, &origins, sandbox);
            let run = started.and_then(|cluster| self.measure(cluster, contender, trace, runner));
            results.add(Run {
                budget: Some(budget),
                ..run.with_context(|| format!("under {contender}"))?
            })?;
        }
        Ok(results)
    }

    /// A client of standbys that also writes has one to the primary too.
    pub(crate) fn connections_per_client(&self) -> u64 {
        let is_split = self.topology == Topology::Standbys && self.instances > 1;
        1 + u64::from(is_split && self.load.workload.writes())
    }

    fn measure(
        &self,
        mut cluster: Cluster,
        contender: Contender,
        trace: Option<&PathBuf>,
        runner: &Runner,
    ) -> anyhow::Result<Run> {
        let mut driver =
            Driver::connect(&self.load, contender.to_string(), cluster.targets(), runner)?;
        if matches!(contender, Contender::Tier(_)) {
            driver.survey()?;
        }
        let recorder = trace.map(|file| cluster.record(file)).transpose()?;
        driver.warm_up()?;
        let mut run = driver.measure(&|instance| cluster.disk_reads(instance))?;
        cluster.ensure_running()?;
        (run.contender, run.memory_bytes) = (Some(contender), cluster.memory_bytes().ok());
        recorder.map(|recorder| recorder.finish()).transpose()?;
        run.conditions_checked = driver.check()?;
        drop(driver);
        cluster.remove()?;
        Ok(run)
    }
}
