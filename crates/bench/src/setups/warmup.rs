//! The rule that ends a warm-up, which is the same for every contender.

use super::meter::Counters;

/// In samples, of which there is one a second.
const WINDOW: usize = 5;
const TOLERANCE: f64 = 0.1;
/// A difference of so few transactions or blocks between two windows says nothing.
const NOISE: f64 = 100.0;

/// Whether transactions, disk reads and tier hits have been level: the rate of each in the last
/// five seconds is within a tenth of that in the five before.
pub fn is_level(samples: &[Counters]) -> bool {
    let Some(first) = samples.len().checked_sub(2 * WINDOW + 1) else {
        return false;
    };
    let [start, middle, end] = [0, 1, 2].map(|step: usize| &samples[first + step * WINDOW]);
    let (earlier, later) = (middle.since(start), end.since(middle));
    let is_close = |figure: fn(&Counters) -> f64| {
        let (was, is) = (
            figure(&earlier) * later.seconds / earlier.seconds,
            figure(&later),
        );
        (is - was).abs() <= NOISE.max(TOLERANCE * is.max(was))
    };
    is_close(|stretch| stretch.transactions)
        && is_close(|stretch| stretch.disk_reads)
        && is_close(|stretch| stretch.tier_hits)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(count: u32, tier_hits: fn(f64) -> f64) -> Vec<Counters> {
        let sample = |seconds: f64| Counters {
            seconds,
            transactions: 4000.0 * seconds,
            disk_reads: 3000.0 * seconds,
            tier_hits: tier_hits(seconds),
            ..Counters::default()
        };
        (0..count).map(f64::from).map(sample).collect()
    }

    #[test]
    fn a_warm_up_goes_on_while_hits_still_rise_under_a_level_throughput() {
        assert!(is_level(&samples(11, |seconds: f64| 500.0 * seconds)));
        assert!(!is_level(&samples(10, |seconds: f64| 500.0 * seconds)));
        assert!(!is_level(&samples(30, |seconds: f64| 50.0
            * seconds
            * seconds)));
    }
}
