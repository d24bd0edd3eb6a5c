//! Runs a workload's clients on some instances, and counts what they do.

mod client;
mod tally;

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use mlcache_workloads::Workload;
use tokio_postgres::Config;

pub use self::client::{Client, Stop};
pub use self::tally::Tally;
use crate::probe::{Probe, Reading};
use crate::{Run, Runner};

/// What the clients do, and for how long.
#[derive(Clone)]
pub struct Load {
    pub workload: Workload,
    /// For each instance.
    pub clients: u32,
    pub warmup: Duration,
    /// Unless the workload has a length of its own.
    pub duration: Duration,
    pub seed: u64,
}

pub struct Target {
    pub name: String,
    pub address: Config,
}

pub struct Driver<'a> {
    load: &'a Load,
    runner: &'a Runner,
    label: String,
    targets: Vec<Target>,
    probes: Vec<Probe>,
    clients: Vec<Client>,
}

impl<'a> Driver<'a> {
    pub fn connect(
        load: &'a Load,
        label: String,
        targets: Vec<Target>,
        runner: &'a Runner,
    ) -> anyhow::Result<Self> {
        let (probes, clients) = runner.now(async {
            let probes =
                try_join_all(targets.iter().map(|target| Probe::open(&target.address))).await?;
            let standbys = Vec::from_iter(probes.iter().map(|probe| probe.is_standby));
            let open = |number: usize| Client::open(number, &targets, &standbys, &load.workload);
            Ok((
                probes,
                try_join_all((0..targets.len() * load.clients as usize).map(open)).await?,
            ))
        })?;
        Ok(Self {
            load,
            runner,
            label,
            targets,
            probes,
            clients,
        })
    }

    /// Runs a statement in each client's sessions.
    pub fn tell_clients(&self, statement: &str) -> anyhow::Result<()> {
        let sessions = self.clients.iter().flat_map(Client::sessions);
        let told = try_join_all(sessions.map(|session| session.client.batch_execute(statement)));
        self.runner.now(async { Ok(told.await.map(drop)?) })
    }

    pub fn survey(&self) -> anyhow::Result<()> {
        let survey = async |probe: &Probe| {
            Ok(probe
                .client
                .batch_execute("SELECT mlcache.survey()")
                .await?)
        };
        let surveys = try_join_all(self.probes.iter().map(survey));
        self.runner
            .step(format!("{}: surveying", self.label), surveys, None)
            .map(drop)
    }

    /// With other transactions than those that are measured.
    pub fn warm_up(&mut self) -> anyhow::Result<()> {
        self.phase("warming up", !self.load.seed, Stop::After(self.load.warmup))
            .map(drop)
    }

    /// `disk_reads` counts an instance's, if the caller can.
    pub fn measure(
        &mut self,
        disk_reads: &dyn Fn(usize) -> anyhow::Result<Option<u64>>,
    ) -> anyhow::Result<Run> {
        let before = self.readings(disk_reads)?;
        let stop = self
            .load
            .workload
            .length()
            .map_or(Stop::After(self.load.duration), Stop::Count);
        let tally = self.phase("measuring", self.load.seed, stop)?;
        let readings = self
            .readings(disk_reads)?
            .into_iter()
            .zip(before)
            .map(|(now, then)| now.since(then));
        let readings = Vec::from_iter(readings);
        let mismatches: u64 = readings.iter().map(|reading| reading.mismatches).sum();
        ensure!(
            mismatches == 0,
            "{mismatches} pages differed from the page map"
        );

        let names = self.targets.iter().map(|target| target.name.as_str());
        let mut run = Run::new(&self.label, tally, names.zip(readings));
        let positions = self
            .runner
            .now(try_join_all(self.probes.iter().map(Probe::wal_bytes)))?;
        if self.probes.iter().any(|probe| probe.is_standby) {
            let ends = positions.iter().max().zip(positions.iter().min());
            run.replay_lag_bytes = ends.map(|(most, least)| most - least);
        }
        Ok(run)
    }

    /// Returns how many of the workload's conditions held, over all instances.
    pub fn check(&mut self) -> anyhow::Result<usize> {
        self.clients.clear();
        let check_each = async {
            let mut held = 0;
            // In turn, since each takes memory that no budget has a place for.
            for (probe, target) in self.probes.iter().zip(&self.targets) {
                self.load.workload.enter(&probe.client).await?;
                held += self
                    .load
                    .workload
                    .check(&probe.client)
                    .await
                    .with_context(|| target.name.clone())?;
            }
            Ok(held)
        };
        match self.load.workload.writes() {
            true => self.runner.step(
                format!("{}: checking the data", self.label),
                check_each,
                None,
            ),
            false => Ok(0),
        }
    }

    fn readings(
        &self,
        disk_reads: &dyn Fn(usize) -> anyhow::Result<Option<u64>>,
    ) -> anyhow::Result<Vec<Reading>> {
        self.tell_clients("SELECT pg_stat_force_next_flush()")?;
        let mut readings = self
            .runner
            .now(try_join_all(self.probes.iter().map(Probe::read)))?;
        for (instance, reading) in readings.iter_mut().enumerate() {
            reading.disk_reads = disk_reads(instance)?.or(reading.disk_reads);
        }
        Ok(readings)
    }

    fn phase(&mut self, what: &str, seed: u64, stop: Stop) -> anyhow::Result<Tally> {
        let (started, clients) = (Instant::now(), self.clients.len());
        let tally = RefCell::new(Tally::new(self.targets.len(), clients));
        let progress = || match stop {
            Stop::After(time) => started.elapsed().div_duration_f64(time).min(1.0),
            Stop::Count(each) => tally.borrow().count() as f64 / (each * clients) as f64,
            Stop::Told => 0.0,
        };
        let work = self
            .clients
            .iter_mut()
            .map(|client| client.work(&self.load.workload, seed, stop, &tally));
        self.runner.step(
            format!("{}: {what}", self.label),
            try_join_all(work),
            Some(&progress),
        )?;
        Ok(tally.into_inner())
    }
}
