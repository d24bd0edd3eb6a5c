//! What a comparison found. It is also the JSON output.

mod run;
mod tables;

use anyhow::ensure;
use mlcache_config::Size;
use mlcache_volume_model::Volume;
use serde::Serialize;

pub use self::run::{Run, Share};
pub use self::tables::{Table, significant};
use crate::{Contender, Load, Topology, VolumeKind};

/// What is `None` is not known of a user's running instances.
#[derive(Serialize)]
pub struct Results {
    pub workload: String,
    pub topology: Option<Topology>,
    pub instances: usize,
    pub clients_per_instance: u32,
    pub volume: Option<VolumeKind>,
    pub has_proxy: Option<bool>,
    pub reads_directly: Option<bool>,
    pub data_bytes: Option<u64>,
    pub ram_bytes: Option<u64>,
    pub warmup_seconds: f64,
    pub seed: u64,
    pub runs: Vec<Run>,
}

/// Jain's index: 1 if all are equal, and 1/n if one has everything.
fn fairness(values: &[f64]) -> Option<f64> {
    let (sum, squares): (f64, f64) = (
        values.iter().sum(),
        values.iter().map(|value| value * value).sum(),
    );
    (values.len() > 1 && squares > 0.0).then(|| sum * sum / (values.len() as f64 * squares))
}

impl Results {
    pub(crate) fn new(load: &Load, instances: usize) -> Self {
        Self {
            workload: load.workload.to_string(),
            topology: None,
            instances,
            clients_per_instance: load.clients,
            volume: None,
            has_proxy: None,
            reads_directly: None,
            data_bytes: None,
            ram_bytes: None,
            warmup_seconds: load.warmup.as_secs_f64(),
            seed: load.seed,
            runs: Vec::new(),
        }
    }

    /// Fails if its answers differ from the first run's.
    pub(crate) fn add(&mut self, mut run: Run) -> anyhow::Result<()> {
        run.is_baseline |= run
            .contender
            .is_some_and(|contender| Contender::STOCK.contains(&contender));
        if let Some(first) = self.runs.first() {
            let clients = first.answers.iter().zip(&run.answers);
            for (expected, found) in clients.flat_map(|(theirs, own)| theirs.iter().zip(own)) {
                ensure!(
                    expected == found,
                    "{} had other rows under {} than under {}",
                    found.0,
                    run.name,
                    first.name
                );
                run.answers_compared += 1;
            }
        }
        self.runs.push(run);
        self.compare();
        Ok(())
    }

    /// Each measure is against the baseline that did better in it.
    fn compare(&mut self) {
        let baselines = || {
            self.runs
                .iter()
                .filter(|run| run.is_baseline)
                .map(|run| &run.total)
        };
        let fastest = baselines().map(|total| total.per_second).reduce(f64::max);
        let fewest = baselines()
            .filter_map(|total| total.disk_reads_per_transaction)
            .reduce(f64::min);
        let limit = self
            .runs
            .iter()
            .find(|run| run.contender == Some(Contender::AllInRam));
        let limits =
            limit.map(|run| Vec::from_iter(run.instances.iter().map(|own| own.per_second)));
        let ratio =
            |own: Option<f64>, base: Option<f64>| Some(own? / base.filter(|&base| base > 0.0)?);
        // Standbys get other work than their primary, so their throughputs alone say nothing.
        let is_comparable = limits.is_some() || self.topology != Some(Topology::Standbys);
        for run in &mut self.runs {
            run.throughput_ratio = ratio(Some(run.total.per_second), fastest);
            run.disk_read_ratio = ratio(run.total.disk_reads_per_transaction, fewest);
            let relative = |(index, own): (usize, &Share)| {
                ratio(
                    Some(own.per_second),
                    Some(limits.as_ref().map_or(1.0, |limits| limits[index])),
                )
            };
            run.fairness = fairness(&Vec::from_iter(
                run.instances.iter().enumerate().filter_map(relative),
            ))
            .filter(|_| is_comparable);
        }
    }

    /// The conditions, in sentences.
    pub fn summary(&self) -> Vec<String> {
        let kind = match self.topology {
            Some(Topology::Clones) => "clones",
            Some(Topology::Standbys) => "a primary and its standbys",
            Some(Topology::Separate) => "separate clusters",
            None => "already running",
        };
        let mut lines = vec![format!(
            "Work: {}. Instances: {} ({kind}). Clients for each: {}. Warm-up: {}s.",
            self.workload, self.instances, self.clients_per_instance, self.warmup_seconds
        )];
        if let Some((data, ram)) = self.data_bytes.zip(self.ram_bytes) {
            let times = significant(ram as f64 / data.max(1) as f64);
            lines.push(format!(
                "Data: {}. RAM for everything together: {}, or {times} times that.",
                Size(data),
                Size(ram)
            ));
        }
        lines.extend(self.has_proxy.map(|has_proxy| match has_proxy {
            true => "The tier is reached through a proxy and loopback TCP.".to_owned(),
            false if self.reads_directly == Some(true) => {
                "The server is on the instances' host, and they read its memory.".to_owned()
            }
            false => "The tier is reached through the server's own socket.".to_owned(),
        }));
        let limits = format!(
            "{} IOPS and {}/s",
            Volume::IOPS,
            Size(Volume::BYTES_PER_SECOND)
        );
        let latency = Volume::LATENCY as f64 / 1e6;
        lines.extend(self.volume.map(|volume| match volume {
            VolumeKind::Model => format!("Volume: a MODEL of one with {latency}ms, {limits}, and of each instance's OS cache."),
            VolumeKind::Real => format!("Volume: real. A container limits that RAM, and reads to {limits}."),
            VolumeKind::Local => "Volume: this machine's, with an unlimited OS cache, so the runs are not comparable.".to_owned(),
        }));
        lines
    }
}
