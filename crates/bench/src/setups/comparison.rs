//! What one set-up has shown. It is also the JSON output, from which tables and plots can be made again.

use std::fs;

use serde::{Deserialize, Serialize};

use super::clients::Outcome;
use super::memory::Memory;
use super::meter::Counters;
use super::sort::Recovery;
use super::{DriverKind, Side};

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    pub name: String,
    pub title: String,
    pub version: String,
    pub machine: String,
    pub driver: DriverKind,
    pub instances: u32,
    pub clients_per_instance: u32,
    /// Of the distinct data.
    pub data_bytes: u64,
    /// Of all hosts together.
    pub ram_bytes: u64,
    /// Of each volume.
    pub iops: u64,
    /// The server is on a host of its own.
    pub is_remote: bool,
    /// How long the link has really held a reply back, on average.
    pub added_delay_ms: Option<f64>,
    pub entries: Vec<Entry>,
    pub notes: Vec<String>,
}

/// One contender's figures.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub contender: Side,
    /// Of each instance.
    pub shared_buffers_bytes: u64,
    /// Of each database host, if there is a limit.
    pub host_bytes: Option<u64>,
    pub cache_host_bytes: Option<u64>,
    pub warmup_seconds: f64,
    /// Otherwise the warm-up was ended by its limit.
    pub is_warmup_level: bool,
    /// The time under load outside the rounds, which is the warm-up and any sorts.
    pub unmeasured_seconds: f64,
    pub unmeasured_link_down_seconds: f64,
    pub conditions_checked: usize,
    pub rounds: Vec<Round>,
    pub sorts: Vec<Recovery>,
}

/// One contender's turn in a round.
#[derive(Default, Serialize, Deserialize)]
pub struct Round {
    pub seconds: f64,
    pub transactions: u64,
    pub per_second: f64,
    pub p99_ms: f64,
    /// Of everything in the contender's containers, and so without the clients.
    pub cpu_ms_per_transaction: f64,
    /// In blocks, with read-ahead and WAL.
    pub disk_reads_per_transaction: f64,
    pub tier_hits_per_transaction: f64,
    /// The time that backends spent asking the tier, divided by its hits.
    pub tier_ms_per_hit: Option<f64>,
    /// The mean over the instances.
    pub link_down_seconds: f64,
}

/// The median of some figures, and their range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut figures = Vec::from_iter(figures);
        figures.sort_by(f64::total_cmp);
        let count = figures.len();
        Some(Self {
            least: *figures.first()?,
            median: f64::midpoint(figures[(count - 1) / 2], figures[count / 2]),
            most: figures[count - 1],
        })
    }
}

impl Round {
    pub(super) fn new(outcome: &Outcome, counters: &Counters) -> Self {
        let each = |total: f64| total / outcome.transactions as f64;
        Self {
            seconds: counters.seconds,
            transactions: outcome.transactions,
            per_second: outcome.per_second,
            p99_ms: outcome.p99_ms,
            cpu_ms_per_transaction: each(counters.processor_seconds * 1e3),
            disk_reads_per_transaction: each(counters.disk_reads),
            tier_hits_per_transaction: each(counters.tier_hits),
            tier_ms_per_hit: (counters.tier_hits > 0.0)
                .then(|| counters.tier_seconds * 1e3 / counters.tier_hits),
            link_down_seconds: counters.link_down_seconds,
        }
    }
}

impl Entry {
    pub(super) fn new(contender: Side, memory: Memory) -> Self {
        Self {
            contender,
            shared_buffers_bytes: memory.shared_buffers,
            host_bytes: memory.host,
            cache_host_bytes: memory.cache_host,
            warmup_seconds: 0.0,
            is_warmup_level: false,
            unmeasured_seconds: 0.0,
            unmeasured_link_down_seconds: 0.0,
            conditions_checked: 0,
            rounds: Vec::new(),
            sorts: Vec::new(),
        }
    }

    fn add_unmeasured(&mut self, counters: &Counters) {
        self.unmeasured_seconds += counters.seconds;
        self.unmeasured_link_down_seconds += counters.link_down_seconds;
    }

    pub(super) fn set_warmup(&mut self, counters: &Counters, is_level: bool) {
        (self.warmup_seconds, self.is_warmup_level) = (counters.seconds, is_level);
        self.add_unmeasured(counters);
    }

    pub(super) fn add_sort(&mut self, recovery: Recovery, counters: &Counters) {
        self.sorts.push(recovery);
        self.add_unmeasured(counters);
    }

    pub(super) fn has_lost_a_process(&self) -> bool {
        self.sorts.iter().any(|sort: &Recovery| sort.oom_kills > 0)
    }

    pub fn spread(&self, figure: fn(&Round) -> f64) -> Option<Spread> {
        Spread::of(self.rounds.iter().map(figure))
    }

    pub fn throughput(&self) -> Option<Spread> {
        self.spread(|round: &Round| round.per_second)
    }

    /// The part of its time under load, warm-up included, in which the link was up.
    pub fn link_up_share(&self) -> Option<f64> {
        let sum = |figure: fn(&Round) -> f64| self.rounds.iter().map(figure).sum::<f64>();
        let down = self.unmeasured_link_down_seconds + sum(|round: &Round| round.link_down_seconds);
        let all = self.unmeasured_seconds + sum(|round: &Round| round.seconds);
        (self.contender == Side::Mlcache && all > 0.0).then(|| (1.0 - down / all).max(0.0))
    }

    /// The ratio of the median throughputs, and the least and the greatest ratio within a round.
    pub fn against(&self, other: &Self) -> Option<Spread> {
        let ratio = |(own, others): (&Round, &Round)| own.per_second / others.per_second;
        Some(Spread {
            median: self.throughput()?.median / other.throughput()?.median,
            ..Spread::of(self.rounds.iter().zip(&other.rounds).map(ratio))?
        })
    }
}

impl Comparison {
    pub fn entry(&self, side: Side) -> Option<&Entry> {
        self.entries
            .iter()
            .find(|entry: &&Entry| entry.contender == side)
    }

    /// The stock contender with the higher median throughput.
    pub fn better_stock(&self) -> Option<&Entry> {
        let median = |entry: &Entry| {
            entry
                .throughput()
                .map_or(0.0, |spread: Spread| spread.median)
        };
        let stock = [Side::StockQuarter, Side::StockMost]
            .into_iter()
            .filter_map(|side: Side| self.entry(side));
        stock.max_by(|a: &&Entry, b: &&Entry| median(a).total_cmp(&median(b)))
    }

    /// A contender's throughput against the better stock's.
    pub fn ratio(&self, side: Side) -> Option<Spread> {
        self.entry(side)?.against(self.better_stock()?)
    }
}

pub fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors
        .lines()
        .find_map(|line: &str| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!(
        "{cores} cores of {}",
        model.map_or("an unknown processor", |(_, name)| name)
    )
}
