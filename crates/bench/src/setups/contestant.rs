//! A running contender, and the phases that it goes through.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::{try_join, try_join_all};
use tokio::time::sleep;
use tokio_postgres::Client;

use super::clients::{Clients, Outcome};
use super::comparison::Round;
use super::deployment::Deployment;
use super::meter::{Counters, Meter};
use super::{DriverKind, Side, Trial, sort, warmup};
use crate::driver::{Stop, Tally};

const SECOND: Duration = Duration::from_secs(1);
/// A contender has been idle during the others' turns, so it runs this long before it is measured.
const LEAD_IN: Duration = SECOND;
/// Reading its tables once has already filled the limit's caches.
const LIMIT_WARMUP: Duration = Duration::from_secs(3);
/// A contender is quiet once it uses less than this part of a core.
const QUIET_SHARE: f64 = 0.1;
const QUIET_POLL: Duration = Duration::from_millis(200);
const LONGEST_SETTLING: Duration = Duration::from_secs(15);
/// Tables come before indexes, which are then the more recently used.
const RELATIONS: &str = "SELECT oid::regclass::text, relkind = 'r' FROM pg_class
                         WHERE relkind IN ('r', 'i') AND oid >= 16384 ORDER BY relkind DESC, relpages DESC";

pub struct Contestant<'a> {
    pub side: Side,
    deployment: &'a Deployment,
    trial: &'a Trial<'a>,
    meter: Meter,
    clients: Clients,
}

/// Looks at a contender once a second, while its clients run.
pub struct Watch<'a> {
    meter: &'a Meter,
    /// The first is from before the clients began.
    samples: Vec<Counters>,
    label: String,
    deployment: &'a Deployment,
    trial: &'a Trial<'a>,
    tally: &'a RefCell<Tally>,
}

impl Watch<'_> {
    async fn read(&self) -> anyhow::Result<Counters> {
        let is_counted = self.trial.options.driver == DriverKind::Builtin;
        let transactions = is_counted.then(|| self.tally.borrow().count());
        self.meter.read(self.deployment, transactions).await
    }

    /// Waits a second, and returns what happened in it.
    pub async fn tick(&mut self) -> anyhow::Result<Counters> {
        sleep(SECOND).await;
        let now = self.read().await?;
        let stretch = now.since(&self.samples[self.samples.len() - 1]);
        self.samples.push(now);
        if self.trial.options.is_verbose {
            let state = self.meter.describe(self.deployment, &stretch).await?;
            eprintln!("{} {:3.0}s {state}", self.label, self.so_far().seconds);
        }
        Ok(stretch)
    }

    /// From the first sample to the last.
    pub fn so_far(&self) -> Counters {
        self.samples[self.samples.len() - 1].since(&self.samples[0])
    }

    pub fn has_lost_a_process(&self) -> anyhow::Result<bool> {
        Ok(self.deployment.oom_kills()? > 0)
    }
}

impl<'a> Contestant<'a> {
    pub async fn connect(
        trial: &'a Trial<'a>,
        side: Side,
        deployment: &'a Deployment,
    ) -> anyhow::Result<Self> {
        let (meter, clients) =
            try_join(Meter::open(deployment), Clients::open(trial, deployment)).await?;
        Ok(Self {
            side,
            deployment,
            trial,
            meter,
            clients,
        })
    }

    /// Runs the clients beside `script`. Under [`Stop::Told`] they run until it ends, and otherwise
    /// it runs until they do, and then has no result. Also returns what the counters have gained.
    async fn run<T>(
        &mut self,
        phase: &str,
        seed: u64,
        stop: Stop,
        script: impl AsyncFnOnce(&mut Watch) -> anyhow::Result<T>,
    ) -> anyhow::Result<(Outcome, Counters, Option<T>)> {
        let (trial, deployment) = (self.trial, self.deployment);
        let instances = deployment.instances.len();
        let tally = RefCell::new(Tally::new(
            instances,
            instances * trial.plan.load.clients as usize,
        ));
        let label = format!("{} {:10} {phase:7}", trial.name, self.side);
        let mut watch = Watch {
            meter: &self.meter,
            samples: Vec::new(),
            label,
            deployment,
            trial,
            tally: &tally,
        };
        let before = watch.read().await?;
        watch.samples.push(before);
        // The clients' time begins now, and not before the counters were read.
        tally.borrow_mut().restart_clock();
        let mut result = None;
        let scripted = async {
            result = Some(script(&mut watch).await?);
            tally.borrow_mut().is_over = true;
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.clients.run(trial, deployment, seed, stop, &tally) => outcome,
            failure = scripted => failure,
        }?;
        Ok((outcome, watch.read().await?.since(&before), result))
    }

    /// Reads every table and index once, in order, which is the quickest way to fill the caches.
    /// For mlcache that is only the OS cache, so that it has to learn its digests as a new clone does.
    pub async fn read_tables(&self) -> anyhow::Result<()> {
        let mode = if self.side == Side::Mlcache {
            "read"
        } else {
            "buffer"
        };
        let read = async |client: &Client| {
            let can_prewarm = client
                .query_opt("SELECT FROM pg_extension WHERE extname = 'pg_prewarm'", &[])
                .await?
                .is_some();
            for row in client.query(RELATIONS, &[]).await? {
                let (name, is_table): (&str, bool) = (row.get(0), row.get(1));
                if can_prewarm {
                    client
                        .execute("SELECT pg_prewarm($1::text::regclass, $2)", &[&name, &mode])
                        .await?;
                } else if is_table {
                    client
                        .batch_execute(&format!("SELECT count(*) FROM {name}"))
                        .await?;
                }
            }
            anyhow::Ok(())
        };
        try_join_all(self.meter.connections.iter().map(read))
            .await
            .context(self.side)
            .map(drop)
    }

    /// Runs other transactions than those that are measured. Returns what the counters have gained,
    /// and whether they were level at the end.
    pub async fn warm_up(&mut self) -> anyhow::Result<(Counters, bool)> {
        let (options, side) = (self.trial.options, self.side);
        let [least, most] =
            [options.least_warmup, options.most_warmup].map(|time: Duration| match side {
                Side::Limit => time.min(LIMIT_WARMUP).as_secs_f64(),
                _ => time.as_secs_f64(),
            });
        let until_level = async |watch: &mut Watch| {
            loop {
                watch.tick().await?;
                let (seconds, is_level) =
                    (watch.so_far().seconds, warmup::is_level(&watch.samples));
                if seconds >= least && (is_level || seconds >= most) {
                    return Ok(is_level);
                }
            }
        };
        let (_, counters, is_level) = self
            .run("warm-up", !options.seed, Stop::Told, until_level)
            .await
            .context(side)?;
        Ok((counters, is_level == Some(true)))
    }

    /// Takes its turn in a round, in which every contender gets the same transactions.
    pub async fn measure(&mut self, round: u32) -> anyhow::Result<(Round, Outcome)> {
        let (trial, phase) = (self.trial, format!("round {round}"));
        let (options, seed) = (trial.options, trial.options.seed.wrapping_add(round.into()));
        // Without --verbose, nothing but the clients runs during a measurement.
        let narrate = async |watch: &mut Watch| {
            loop {
                match options.is_verbose {
                    true => drop(watch.tick().await?),
                    false => return std::future::pending::<anyhow::Result<()>>().await,
                }
            }
        };
        if trial.has_short_transactions() {
            self.run(
                "lead-in",
                !seed,
                Stop::After(LEAD_IN.min(options.duration)),
                narrate,
            )
            .await?;
        }
        let stop = trial
            .setup
            .workload
            .length()
            .map_or(Stop::After(options.duration), Stop::Count);
        let (outcome, counters, _) = self.run(&phase, seed, stop, narrate).await?;
        ensure!(
            outcome.transactions > 0,
            "no transaction has ended; raise --duration"
        );
        Ok((Round::new(&outcome, &counters), outcome))
    }

    /// Runs a sort of this many bytes in the middle of the clients' work.
    pub async fn disturb(
        &mut self,
        round: u32,
        bytes: u64,
    ) -> anyhow::Result<(sort::Recovery, Counters)> {
        let (options, deployment) = (self.trial.options, self.deployment);
        let script = async |watch: &mut Watch| {
            sort::disturb(watch, &deployment.targets()[0], bytes, options).await
        };
        let ran = self
            .run(
                "sort",
                options.seed.rotate_left(32).wrapping_add(round.into()),
                Stop::Told,
                script,
            )
            .await;
        let oom_kills = deployment.oom_kills()?;
        let (counters, recovery) = match ran {
            Ok((_, counters, recovery)) => (counters, recovery),
            // The loss of a process is what this measures, so it is a result and not a failure.
            Err(_) if oom_kills > 0 => Default::default(),
            Err(error) => return Err(error),
        };
        Ok((
            sort::Recovery {
                oom_kills,
                ..recovery.unwrap_or_default()
            },
            counters,
        ))
    }

    /// Waits until what its clients left to do, such as replaying WAL, would not disturb another's turn.
    pub async fn settle(&self) -> anyhow::Result<()> {
        let started = Instant::now();
        while started.elapsed() < LONGEST_SETTLING {
            let before = self.deployment.processor_time()?;
            sleep(QUIET_POLL).await;
            if self.deployment.processor_time()? - before < QUIET_POLL.mul_f64(QUIET_SHARE) {
                break;
            }
        }
        Ok(())
    }

    /// Returns how many of the workload's conditions held, over all instances.
    pub async fn check(&mut self) -> anyhow::Result<usize> {
        self.clients.close();
        let (workload, mut held) = (&self.trial.setup.workload, 0);
        // In turn, since each takes memory that no budget has a place for.
        for client in &self.meter.connections {
            workload.enter(client).await?;
            held += workload.check(client).await?;
        }
        Ok(held)
    }
}
