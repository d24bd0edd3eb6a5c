//! What an experiment found. [`Row`] is the JSON that `mlcache sim` prints.

use mlcache_policy::{Counts, Tally};
use mlcache_trace::About;
use serde::Serialize;

use crate::Costs;

#[derive(Clone, Debug)]
pub struct Results {
    pub about: About,
    /// Those after the warm-up.
    pub requests: u64,
    pub warmup: u64,
    /// For a recording.
    pub live: Option<Live>,
    /// Size by size, and within each in the order of the contenders.
    pub rows: Vec<Row>,
}

/// What the live tier made of the same requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Live {
    pub proxy_hits: u64,
    pub server_hits: u64,
    /// Reads that no policy could have served, because the instance had no digest to ask with.
    pub unasked: u64,
}

/// One policy at one size.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub policy: String,
    /// In blocks.
    pub levels: Vec<u32>,
    pub requests: u64,
    pub hits: Vec<u64>,
    /// For each boundary between levels. In a recording, the first is below `shared_buffers`.
    pub demotes: Vec<u64>,
    /// Of `demotes`, those that moved no block.
    pub aborted_demotes: Vec<u64>,
    pub misses: u64,
    /// The weighted I/O cost, in microseconds.
    pub cost: f64,
    /// Against `lru` at the same size. `None` if that costs nothing, and this does.
    pub relative_cost: Option<f64>,
    pub mean_response_us: f64,
    /// The least speedup of a client over the greatest.
    pub fairness: Option<f64>,
    /// Empty for a single client, and for `bound`.
    pub clients: Vec<ClientResult>,
    pub hinted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub live: Option<Live>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ClientResult {
    pub client: String,
    pub requests: u64,
    pub hits: Vec<u64>,
    pub misses: u64,
    pub mean_response_us: f64,
    /// Its response time with the hierarchy to itself, over that with the other clients.
    pub speedup: f64,
}

fn ratio(above: f64, below: f64) -> Option<f64> {
    match below {
        0.0 => (above == 0.0).then_some(1.0),
        _ => Some(above / below),
    }
}

/// A run's counts: with all the clients, and with each alone.
pub(crate) struct Tallies {
    pub shared: Tally,
    pub alone: Vec<Counts>,
}

impl Results {
    pub(crate) fn row(
        &self,
        policy: String,
        levels: &[u32],
        tallies: &Tallies,
        lru: &Tallies,
        costs: &Costs,
    ) -> Row {
        let first_lower = usize::from(self.about.server.is_none());
        let response = |counts: &Counts| costs.mean_response(counts, first_lower);
        let client = |((name, shared), alone): ((&String, &Counts), &Counts)| {
            (shared.requests_at(0) > 0).then(|| ClientResult {
                client: name.clone(),
                requests: shared.requests_at(0),
                hits: shared.hits(),
                misses: shared.misses,
                mean_response_us: response(shared),
                speedup: ratio(response(alone), response(shared)).unwrap_or(f64::MAX),
            })
        };
        let clients = self
            .about
            .clients
            .iter()
            .zip(&tallies.shared.clients)
            .zip(&tallies.alone);
        let mut clients = Vec::from_iter(clients.filter_map(client));
        if clients.len() == 1 {
            clients.clear();
        }
        let speedups = || clients.iter().map(|client| client.speedup);
        let extremes = speedups().reduce(f64::min).zip(speedups().reduce(f64::max));

        let total = tallies.shared.total();
        let lower = || total.levels[first_lower..].iter();
        let cost = costs.weighted(&total, first_lower);
        Row {
            policy,
            levels: levels.to_vec(),
            requests: total.requests_at(0),
            hits: total.hits(),
            demotes: lower().map(|level| level.demotions).collect(),
            aborted_demotes: lower().map(|level| level.aborted).collect(),
            misses: total.misses,
            cost,
            relative_cost: ratio(cost, costs.weighted(&lru.shared.total(), first_lower)),
            mean_response_us: response(&total),
            fairness: extremes.and_then(|(least, greatest)| ratio(least, greatest)),
            clients,
            hinted: self.about.has_hints,
            live: self.live,
        }
    }

    /// What was run and what to bear in mind, a sentence each.
    pub fn summary(&self) -> Vec<String> {
        let clients = match self.about.clients.len() {
            0 | 1 => String::new(),
            clients => format!(" of {clients} clients"),
        };
        let warmup = match self.warmup {
            0 => String::new(),
            warmup => format!(", after {warmup} to warm up"),
        };
        let mut lines = vec![format!(
            "{}: {} requests{clients}{warmup}.",
            self.about.title, self.requests
        )];
        if let (Some(server), Some(live)) = (&self.about.server, self.live) {
            let percent =
                |reads: u64| format!("{:.1}%", 100.0 * reads as f64 / self.requests as f64);
            let proxies = match live.proxy_hits {
                0 => String::new(),
                hits => format!(", and proxies on {}", percent(hits)),
            };
            lines.push(format!(
                "These are the reads that missed shared_buffers. Live, the server ({}, {} blocks) hit on {}{proxies}.",
                server.policy,
                server.blocks,
                percent(live.server_hits),
            ));
            if live.unasked > 0 {
                let share = percent(live.unasked);
                lines.push(format!(
                    "No policy can serve the {share} that were an instance's first sight of a page."
                ));
            }
        }
        if !self.about.has_hints {
            lines.push("The trace has no hints, so it runs as one range.".to_owned());
        }
        lines.extend(self.about.notes.iter().map(|note| format!("{note}.")));
        lines
    }
}

impl Row {
    pub fn share(&self, count: u64) -> f64 {
        count as f64 / self.requests.max(1) as f64
    }

    pub fn hit_ratio(&self) -> f64 {
        self.share(self.requests - self.misses)
    }
}
