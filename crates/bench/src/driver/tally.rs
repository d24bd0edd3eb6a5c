//! What the clients of one phase have done.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

const SIGNIFICANT_DIGITS: u8 = 3;
/// Of each client.
const MOST_ANSWERS: usize = 100_000;

pub struct Tally {
    started: Instant,
    /// In microseconds, and the time at which the last transaction ended.
    pub instances: Vec<(Histogram<u64>, Duration)>,
    pub kinds: BTreeMap<Arc<str>, Histogram<u64>>,
    /// For each client, in order: the transaction, and the digest of its rows.
    pub answers: Vec<Vec<(Arc<str>, u64)>>,
    /// Tells clients that run until further notice to stop.
    pub is_over: bool,
}

impl Tally {
    pub fn histogram() -> Histogram<u64> {
        Histogram::new(SIGNIFICANT_DIGITS).expect("the number of digits is allowed")
    }

    pub fn new(instances: usize, clients: usize) -> Self {
        Self {
            started: Instant::now(),
            instances: vec![(Self::histogram(), Duration::ZERO); instances],
            kinds: BTreeMap::new(),
            answers: vec![Vec::new(); clients],
            is_over: false,
        }
    }

    pub fn restart_clock(&mut self) {
        self.started = Instant::now();
    }

    pub fn add(
        &mut self,
        client: usize,
        instance: usize,
        name: Arc<str>,
        took: Duration,
        rows: Option<u64>,
    ) {
        let micros = took.as_micros() as u64;
        self.instances[instance].0 += micros;
        self.instances[instance].1 = self.started.elapsed();
        if let Some(rows) = rows.filter(|_| self.answers[client].len() < MOST_ANSWERS) {
            self.answers[client].push((name.clone(), rows));
        }
        *self.kinds.entry(name).or_insert_with(Self::histogram) += micros;
    }

    pub fn count(&self) -> u64 {
        self.instances
            .iter()
            .map(|(latencies, _)| latencies.len())
            .sum()
    }
}
