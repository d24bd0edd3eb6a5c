//! The weighted I/O cost of the Karma paper, by default with the MC² paper's prices.

use mlcache_policy::Counts;

const FIRST_LEVEL: f64 = 1.0;
const LOWER_LEVEL: f64 = 200.0;
const DISK: f64 = 10_000.0;
/// The DEMOTE paper's 0.16ms against 0.2ms.
const ABORTED_SHARE: f64 = 0.8;

/// In microseconds. A list's last price goes on to the bottom, and an empty one means the default.
#[derive(Clone, Debug)]
pub struct Costs {
    /// Of asking each level, whether it hits or misses.
    pub levels: Vec<f64>,
    pub disk: f64,
    /// For each boundary. By default, that of asking the level below it.
    pub demotes: Vec<f64>,
    pub aborted_demotes: Vec<f64>,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            levels: Vec::new(),
            disk: DISK,
            demotes: Vec::new(),
            aborted_demotes: Vec::new(),
        }
    }
}

fn nth(prices: &[f64], index: usize) -> Option<f64> {
    prices.get(index).or(prices.last()).copied()
}

impl Costs {
    /// `first_lower` is the first level that is not the application's own: 1, or 0 for a recording.
    fn level(&self, level: usize, first_lower: usize) -> f64 {
        let default = if level < first_lower {
            FIRST_LEVEL
        } else {
            LOWER_LEVEL
        };
        nth(&self.levels, level).unwrap_or(default)
    }

    /// All that the requests cost beyond the application's own cache.
    pub(crate) fn weighted(&self, counts: &Counts, first_lower: usize) -> f64 {
        let mut cost = self.disk * counts.misses as f64;
        for (boundary, level) in (first_lower..counts.levels.len()).enumerate() {
            let asked = counts.requests_at(level);
            let price = self.level(level, first_lower);
            let demote = nth(&self.demotes, boundary).unwrap_or(price);
            let abort = nth(&self.aborted_demotes, boundary).unwrap_or(ABORTED_SHARE * demote);
            let here = counts.levels[level];
            cost += price * asked as f64
                + demote * (here.demotions - here.aborted) as f64
                + abort * here.aborted as f64;
        }
        cost
    }

    pub(crate) fn mean_response(&self, counts: &Counts, first_lower: usize) -> f64 {
        let own = (0..first_lower).map(|level| self.level(level, first_lower));
        own.sum::<f64>() + self.weighted(counts, first_lower) / counts.requests_at(0).max(1) as f64
    }
}
