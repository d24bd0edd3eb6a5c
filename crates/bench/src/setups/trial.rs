//! One set-up from start to end: its contenders are started, warmed up, and measured in turns.

use anyhow::{Context, bail, ensure};
use futures_util::future::try_join_all;
use mlcache_sandbox::{DelayLine, Sandbox};
use mlcache_workloads::Workload;

use super::catalog::{Setup, Tier};
use super::comparison::{Comparison, Entry, machine};
use super::contestant::Contestant;
use super::data::DataSet;
use super::deployment::Deployment;
use super::{Options, SetupName, Side};
use crate::{Plan, Runner};

pub struct Trial<'a> {
    pub name: SetupName,
    pub setup: Setup,
    /// The set-up in the terms of the budgets and the load.
    pub plan: Plan,
    pub options: &'a Options,
    pub sandbox: &'a Sandbox,
    pub runner: &'a Runner,
    /// Of all hosts together.
    pub ram: u64,
    pub instance_bytes: u64,
    /// The kernel's window, if the workload reads in order.
    pub read_ahead_bytes: u64,
    /// The part of its budget for `shared_buffers` that stock-most takes. It is less after a process was killed.
    pub stock_most_share: f64,
}

/// The kernel has killed a process of stock-most, which therefore needs smaller `shared_buffers`.
#[derive(Debug)]
pub struct StockMostKilled;

impl std::fmt::Display for StockMostKilled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the kernel has killed a process of stock-most for lack of memory")
    }
}

impl Trial<'_> {
    pub(super) fn has_short_transactions(&self) -> bool {
        matches!(
            self.setup.workload,
            Workload::Lookups { .. } | Workload::Tpcc { .. }
        )
    }

    fn sides(&self) -> Vec<Side> {
        let mut sides = match self.options.sides.is_empty() {
            true => self.setup.sides.to_vec(),
            false => self.options.sides.clone(),
        };
        sides.sort();
        sides.dedup();
        sides
    }

    fn step<T>(
        &self,
        what: &str,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        self.runner
            .step(format!("{}: {what}", self.name), work, None)
    }

    pub(super) fn run(&self, data: &mut DataSet) -> anyhow::Result<Comparison> {
        let sides = self.sides();
        // Too little RAM is reported before anything is copied.
        sides
            .iter()
            .try_for_each(|&side: &Side| self.memory(side).map(drop))?;
        let mut deployments = Vec::new();
        for &side in &sides {
            let prepare = async { Deployment::prepare(self, side, data) };
            deployments.push((
                side,
                self.step(&format!("preparing {side}"), prepare)
                    .context(side)?,
            ));
        }
        let started = deployments
            .iter_mut()
            .try_for_each(|(side, deployment)| deployment.start(self).context(*side));
        let measured = started.and_then(|()| self.measure(&deployments));
        let entries = self.inspect(&mut deployments, measured)?;

        let daemons = deployments
            .iter()
            .find_map(|(_, deployment)| deployment.daemons.as_ref());
        let added_delay = daemons
            .and_then(|daemons| daemons.delay_line.as_ref())
            .and_then(DelayLine::mean_delay);
        let mut notes = self.options.tuning();
        if self.setup.tier == Tier::LocalSsd && self.has_cache_host() {
            notes.push(
                "The server had a container of its own, so the RAM was divided beforehand."
                    .to_owned(),
            );
        }
        let has_lost_a_process = entries.iter().any(Entry::has_lost_a_process);
        for (_, deployment) in deployments.into_iter().filter(|_| !has_lost_a_process) {
            deployment.end(self, data)?;
        }
        Ok(Comparison {
            name: self.name.to_string(),
            title: self.setup.title.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            machine: machine(),
            driver: self.options.driver,
            instances: self.setup.instances,
            clients_per_instance: self.plan.load.clients,
            data_bytes: data.distinct_bytes(),
            ram_bytes: self.ram,
            iops: self.setup.iops,
            is_remote: matches!(self.setup.tier, Tier::Remote { .. }),
            added_delay_ms: added_delay.map(|delay| delay.as_secs_f64() * 1e3),
            entries,
            notes,
        })
    }

    /// Fails if a process was lost, apart from during a sort. After any failure it prints the logs.
    fn inspect(
        &self,
        deployments: &mut [(Side, Deployment)],
        mut measured: anyhow::Result<Vec<Entry>>,
    ) -> anyhow::Result<Vec<Entry>> {
        self.runner.now(async { Ok(()) })?;
        let is_expected = measured
            .as_ref()
            .is_ok_and(|entries| entries.iter().any(Entry::has_lost_a_process));
        for (side, deployment) in deployments.iter_mut().filter(|_| !is_expected) {
            match deployment.oom_kills()? {
                0 => {}
                _ if *side == Side::StockMost => bail!(StockMostKilled),
                kills => {
                    measured = Err(anyhow::anyhow!(
                        "the kernel has killed {kills} processes of {side} for lack of memory"
                    ))
                }
            }
            if let Some(daemons) = &mut deployment.daemons {
                measured = measured
                    .and_then(|entries: Vec<Entry>| daemons.ensure_running().map(|()| entries));
            }
        }
        for (side, deployment) in deployments {
            if measured.is_err()
                || *side == Side::Mlcache && (is_expected || self.options.is_verbose)
            {
                eprint!("The logs of {side} end with:\n{}", deployment.logs());
            }
        }
        measured
    }

    fn measure(&self, deployments: &[(Side, Deployment)]) -> anyhow::Result<Vec<Entry>> {
        let connect = deployments
            .iter()
            .map(|(side, deployment)| Contestant::connect(self, *side, deployment));
        let mut contestants = self.runner.now(try_join_all(connect))?;
        let mut entries = Vec::from_iter(
            deployments
                .iter()
                .map(|(side, deployment)| Entry::new(*side, deployment.memory)),
        );
        self.warm_up(&mut contestants, &mut entries)?;

        for round in 1..=self.options.rounds {
            let mut first_answers = None;
            for (contestant, entry) in contestants.iter_mut().zip(&mut entries) {
                let side = contestant.side;
                let what = format!("round {round} of {}, {side}", self.options.rounds);
                let (figures, outcome) =
                    self.step(&what, contestant.measure(round)).context(side)?;
                let (first, expected) =
                    first_answers.get_or_insert_with(|| (side, outcome.answers.clone()));
                ensure!(
                    *expected == outcome.answers,
                    "the queries of round {round} had other rows under {side} than under {first}"
                );
                entry.rounds.push(figures);
                if let Some(bytes) = self.sort_bytes().filter(|_| side == Side::Mlcache) {
                    let (recovery, counters) =
                        self.step("sorting", contestant.disturb(round, bytes))?;
                    entry.add_sort(recovery, &counters);
                    if entry.has_lost_a_process() {
                        return Ok(entries);
                    }
                }
                self.runner.now(contestant.settle())?;
            }
        }
        for (contestant, entry) in contestants.iter_mut().zip(&mut entries) {
            if self.setup.workload.writes() && contestant.side == Side::Mlcache {
                entry.conditions_checked = self.step("checking the data", contestant.check())?;
            }
        }
        Ok(entries)
    }

    /// Those that wait for a volume warm up side by side. The limit would take their processor, so it goes first.
    fn warm_up(&self, contestants: &mut [Contestant], entries: &mut [Entry]) -> anyhow::Result<()> {
        let reads = contestants
            .iter()
            .filter(|each| each.side == Side::Limit || !self.options.is_cold);
        self.step(
            "reading the tables once",
            try_join_all(reads.map(Contestant::read_tables)),
        )?;
        let throttled = contestants.partition_point(|each: &Contestant| each.side != Side::Limit);
        for group in [throttled..contestants.len(), 0..throttled] {
            if group.is_empty() {
                continue;
            }
            let names = Vec::from_iter(
                contestants[group.clone()]
                    .iter()
                    .map(|each: &Contestant| each.side.to_string()),
            );
            let warm_ups = try_join_all(
                contestants[group.clone()]
                    .iter_mut()
                    .map(Contestant::warm_up),
            );
            let warm_ups = self.step(&format!("warming up {}", names.join(", ")), warm_ups)?;
            for (entry, (counters, is_level)) in entries[group].iter_mut().zip(warm_ups) {
                entry.set_warmup(&counters, is_level);
            }
        }
        self.runner
            .now(try_join_all(contestants.iter().map(Contestant::settle)))
            .map(drop)
    }
}
