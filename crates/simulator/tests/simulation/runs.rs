//! Short ways to run an experiment.

use mlcache_simulator::{Experiment, Row};
use mlcache_trace::{About, Error, Event, Generator, Progress, Source};

pub fn experiment(policies: &str, levels: &[u32], warmup: u64) -> Experiment {
    Experiment {
        contenders: policies
            .split(',')
            .map(|name| name.parse().unwrap())
            .collect(),
        sizes: vec![levels.to_vec()],
        warmup,
        ..Experiment::default()
    }
}

pub fn rows(experiment: &Experiment, source: &mut dyn Source) -> Vec<Row> {
    experiment.run(source, |_, _| {}).unwrap().rows
}

/// As `mlcache sim --generate`, with a client for each mix.
pub fn generate<const N: usize>(
    mixes: &[&str],
    policies: &str,
    levels: &[u32],
    warmup: u64,
) -> [Row; N] {
    let mixes: Vec<mlcache_trace::Mix> = mixes.iter().map(|mix| mix.parse().unwrap()).collect();
    let requests = warmup + mixes.iter().map(|mix| 10 * mix.blocks()).sum::<u64>();
    let rows = rows(
        &experiment(policies, levels, warmup),
        &mut Generator::new(&mixes, requests, 1),
    );
    rows.try_into().unwrap()
}

pub struct Script(pub About, pub std::vec::IntoIter<Event>);

impl Source for Script {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        Ok(self.1.next())
    }

    fn about(&self) -> About {
        self.0.clone()
    }

    fn progress(&self) -> Progress {
        Progress::default()
    }
}
