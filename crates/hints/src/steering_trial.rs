//! `mlcache.steer_buffers = auto`: steering stays on only where it is measured to save reads.
//!
//! Hints cannot tell whether a large table has hot pages, which steering would cost their place. So the instance now
//! and then tries the other choice, and compares the miss ratios of `shared_buffers`. Time is counted in *rounds*:
//! as many reads as there are buffers, after which the contents have turned over about once.

/// A round has at least this many reads, so that a ratio is more than noise.
const FEWEST_READS: u64 = 2000;
/// After a change, the buffers get this many rounds to settle before one is measured.
const SETTLING_ROUNDS: u32 = 2;
/// A choice lasts for this many rounds at first, and twice as many each time that it wins again.
const FIRST_TERM: u32 = 16;
const LONGEST_TERM: u32 = 256;
/// Steering must bring the miss ratio down to this part. It costs some processor time, and workloads drift.
const WORTHWHILE: f64 = 0.95;

#[derive(Default)]
pub struct SteeringTrial {
    is_on: bool,
    /// During a trial of the other choice, this is the miss ratio of the one before it.
    incumbent: Option<f64>,
    /// The rounds before the one that is measured.
    rounds_left: u32,
    term: u32,
    reads: u64,
    hits: u64,
}

impl SteeringTrial {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Takes the misses and hits of `shared_buffers` since the last call.
    pub fn add(&mut self, reads: u64, hits: u64, buffers: u64) {
        (self.reads, self.hits) = (self.reads + reads, self.hits + hits);
        if self.reads < buffers.max(FEWEST_READS) {
            return;
        }
        let ratio = self.reads as f64 / (self.reads + self.hits) as f64;
        let rounds = self.reads / buffers.max(FEWEST_READS);
        (self.reads, self.hits) = (0, 0);
        if self.rounds_left > 0 {
            self.rounds_left = self.rounds_left.saturating_sub(rounds as u32);
            return;
        }
        let Some(incumbent) = self.incumbent.take() else {
            (self.is_on, self.incumbent, self.rounds_left) =
                (!self.is_on, Some(ratio), SETTLING_ROUNDS);
            return;
        };
        let (on, off) = if self.is_on {
            (ratio, incumbent)
        } else {
            (incumbent, ratio)
        };
        let helps = on < WORTHWHILE * off;
        let is_upset = helps == self.is_on;
        self.term = if is_upset {
            FIRST_TERM
        } else {
            (2 * self.term).clamp(FIRST_TERM, LONGEST_TERM)
        };
        (self.is_on, self.rounds_left) = (helps, self.term);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The part of 2,000 rounds in which steering is on, if it changes the hits for each 10,000 reads like this.
    fn time_on(trial: &mut SteeringTrial, hits_off: u64, hits_on: u64) -> f64 {
        let round = |_: &u32| {
            trial.add(
                10_000,
                if trial.is_on() { hits_on } else { hits_off },
                10_000,
            );
            trial.is_on()
        };
        (0..2000).filter(round).count() as f64 / 2000.0
    }

    #[test]
    fn steering_is_on_while_it_helps_and_follows_a_change_of_workload() {
        let mut trial = SteeringTrial::default();
        assert!(time_on(&mut trial, 10_000, 25_000) > 0.97);
        assert!(time_on(&mut trial, 25_000, 10_000) < 0.15);
        assert!(time_on(&mut trial, 10_000, 10_300) < 0.03);
    }
}
