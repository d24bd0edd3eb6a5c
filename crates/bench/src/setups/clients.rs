//! One contender's clients, whichever program they are.

use std::cell::RefCell;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::deployment::Deployment;
use super::{DriverKind, Trial};
use crate::Topology;
use crate::driver::{Client, Stop, Tally};

/// What the clients did in one run.
#[derive(Default)]
pub struct Outcome {
    pub transactions: u64,
    pub per_second: f64,
    pub p99_ms: f64,
    /// The transactions whose rows must be the same for every contender, with the digests of those, sorted.
    pub answers: Vec<(Arc<str>, u64)>,
}

/// The built-in driver's connections. Another program opens its own for each run.
pub struct Clients(Vec<Client>);

impl Clients {
    pub async fn open(trial: &Trial<'_>, deployment: &Deployment) -> anyhow::Result<Self> {
        if trial.options.driver != DriverKind::Builtin {
            return Ok(Self(Vec::new()));
        }
        let (targets, load) = (deployment.targets(), &trial.plan.load);
        let is_standby = |number: usize| number > 0 && trial.setup.topology == Topology::Standbys;
        let standbys = Vec::from_iter((0..targets.len()).map(is_standby));
        let open = |number: usize| Client::open(number, &targets, &standbys, &load.workload);
        Ok(Self(
            try_join_all((0..targets.len() * load.clients as usize).map(open)).await?,
        ))
    }

    pub fn close(&mut self) {
        self.0.clear();
    }

    /// With [`Stop::Count`], the clients share one stream of that many transactions.
    pub async fn run(
        &mut self,
        trial: &Trial<'_>,
        deployment: &Deployment,
        seed: u64,
        stop: Stop,
        tally: &RefCell<Tally>,
    ) -> anyhow::Result<Outcome> {
        let (driver, load) = (trial.options.driver, &trial.plan.load);
        if driver != DriverKind::Builtin {
            return driver
                .drive(
                    load,
                    trial.sandbox,
                    &deployment.instances,
                    seed,
                    stop,
                    tally,
                )
                .await;
        }
        let workload = &load.workload;
        if let Stop::Count(count) = stop {
            let stream = RefCell::new(workload.terminal(0, seed).take(count));
            let shared = || std::iter::from_fn(|| stream.borrow_mut().next());
            try_join_all(
                self.0
                    .iter_mut()
                    .map(|client| client.work_through(shared(), workload, stop, tally)),
            )
            .await?;
        } else {
            try_join_all(
                self.0
                    .iter_mut()
                    .map(|client| client.work(workload, seed, stop, tally)),
            )
            .await?;
        }

        let tally = tally.borrow();
        let (mut micros, mut seconds) = (Tally::histogram(), f64::MIN_POSITIVE);
        for (latencies, took) in &tally.instances {
            micros += latencies;
            seconds = seconds.max(took.as_secs_f64());
        }
        let mut answers = tally.answers.concat();
        answers.sort();
        Ok(Outcome {
            transactions: micros.len(),
            per_second: micros.len() as f64 / seconds,
            p99_ms: micros.value_at_quantile(0.99) as f64 / 1e3,
            answers,
        })
    }
}
