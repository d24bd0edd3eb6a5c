//! One contender's figures.

use std::sync::Arc;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Contender;
use crate::budget::Budget;
use crate::driver::Tally;
use crate::probe::Reading;

#[derive(Default, Serialize)]
pub struct Run {
    pub name: String,
    pub is_baseline: bool,
    pub budget: Option<Budget>,
    /// At the end of the run.
    pub memory_bytes: Option<u64>,
    pub throughput_ratio: Option<f64>,
    pub disk_read_ratio: Option<f64>,
    /// Of the instances' throughputs, each as a part of its own with all in RAM.
    pub fairness: Option<f64>,
    /// Of the slowest standby, at the end.
    pub replay_lag_bytes: Option<u64>,
    /// With those of the first run.
    pub answers_compared: usize,
    pub conditions_checked: usize,
    pub total: Share,
    pub instances: Vec<Share>,
    pub transactions: Vec<Kind>,
    #[serde(skip)]
    pub(crate) contender: Option<Contender>,
    #[serde(skip)]
    pub(crate) answers: Vec<Vec<(Arc<str>, u64)>>,
}

/// Of one kind of transaction.
#[derive(Default, Serialize)]
pub struct Kind {
    pub name: String,
    pub count: u64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// Of one instance, or of all. The hits and reads are blocks.
#[derive(Default, Serialize)]
pub struct Share {
    #[serde(flatten)]
    pub kind: Kind,
    pub seconds: f64,
    pub per_second: f64,
    pub buffer_hits: u64,
    pub tier_hits: u64,
    /// The reads of files, less the disk reads. Read-ahead that goes unused makes it too low.
    pub os_cache_hits: Option<u64>,
    pub file_reads: u64,
    pub disk_reads: Option<u64>,
    pub disk_reads_per_transaction: Option<f64>,
    pub tier_errors: u64,
}

impl Kind {
    fn new(name: &str, micros: &Histogram<u64>) -> Self {
        let [p50_ms, p99_ms] =
            [0.5, 0.99].map(|quantile| micros.value_at_quantile(quantile) as f64 / 1e3);
        Self {
            name: name.to_owned(),
            count: micros.len(),
            p50_ms,
            p99_ms,
        }
    }
}

impl Share {
    fn new(kind: Kind, took: Duration, readings: &[Reading]) -> Self {
        let sum = |count: fn(&Reading) -> u64| readings.iter().map(count).sum::<u64>();
        let file_reads = |reading: &Reading| reading.reads.saturating_sub(reading.tier_hits);
        let os_cache_hits =
            |reading: &Reading| Some(file_reads(reading).saturating_sub(reading.disk_reads?));
        let disk_reads: Option<u64> = readings.iter().map(|reading| reading.disk_reads).sum();
        Self {
            seconds: took.as_secs_f64(),
            per_second: kind.count as f64 / took.as_secs_f64().max(f64::MIN_POSITIVE),
            buffer_hits: sum(|reading| reading.buffer_hits),
            tier_hits: sum(|reading| reading.tier_hits),
            os_cache_hits: readings.iter().map(os_cache_hits).sum(),
            file_reads: sum(file_reads),
            disk_reads,
            disk_reads_per_transaction: disk_reads
                .filter(|_| kind.count > 0)
                .map(|reads| reads as f64 / kind.count as f64),
            tier_errors: sum(|reading| reading.tier_errors),
            kind,
        }
    }

    /// The parts of all accesses that `shared_buffers`, the OS cache, the tier and the disk served.
    pub fn levels(&self) -> [Option<f64>; 4] {
        let all = (self.buffer_hits + self.tier_hits + self.file_reads).max(1) as f64;
        let from_disk = self.os_cache_hits.map(|hits| self.file_reads - hits);
        [
            Some(self.buffer_hits),
            self.os_cache_hits,
            Some(self.tier_hits),
            from_disk,
        ]
        .map(|blocks| Some(blocks? as f64 / all))
    }
}

impl Run {
    pub(crate) fn new<'a>(
        name: &str,
        tally: Tally,
        instances: impl Iterator<Item = (&'a str, Reading)>,
    ) -> Self {
        let (names, readings): (Vec<&str>, Vec<Reading>) = instances.unzip();
        let (mut all, mut longest) = (Tally::histogram(), Duration::ZERO);
        let mut instances = Vec::new();
        for ((name, reading), (micros, took)) in names.iter().zip(&readings).zip(&tally.instances) {
            instances.push(Share::new(Kind::new(name, micros), *took, &[*reading]));
            all += micros;
            longest = longest.max(*took);
        }
        Self {
            name: name.to_owned(),
            total: Share::new(Kind::new("all", &all), longest, &readings),
            instances,
            transactions: tally
                .kinds
                .iter()
                .map(|(name, micros)| Kind::new(name, micros))
                .collect(),
            answers: tally.answers,
            ..Self::default()
        }
    }
}
