//! Contenders take turns in short rounds, so that all meet the same noise. A ratio is taken within each round.

use crate::interrupt;

/// For the tier's timeouts. On a busy machine, a late hit should count as slow, and not take an instance off the tier.
pub const PATIENCE: &str = "10s";

/// For each round, a figure for each contender.
pub struct Rounds<T = f64>(Vec<Vec<T>>);

impl<T> Rounds<T> {
    /// The first round is warm-up, and the contenders go backwards in every other.
    pub fn run(
        rounds: u32,
        contenders: usize,
        mut measure: impl FnMut(usize) -> anyhow::Result<T>,
    ) -> anyhow::Result<Self> {
        let mut all = Vec::new();
        for round in 0..=rounds {
            interrupt::check()?;
            let is_backwards = round % 2 == 1;
            let order = (0..contenders).map(|turn| {
                if is_backwards {
                    contenders - 1 - turn
                } else {
                    turn
                }
            });
            let mut figures: Vec<T> = order.map(&mut measure).collect::<anyhow::Result<_>>()?;
            if is_backwards {
                figures.reverse();
            }
            all.extend((round > 0).then_some(figures));
        }
        Ok(Self(all))
    }

    pub fn median(&self, figure: impl Fn(&[T]) -> f64) -> f64 {
        self.quartiles(figure)[1]
    }

    /// The median, and the middle half in brackets.
    pub fn ratio(&self, figure: impl Fn(&[T]) -> f64) -> String {
        let [low, median, high] = self.quartiles(figure);
        format!("{median:.2} ({low:.2}-{high:.2})")
    }

    fn quartiles(&self, figure: impl Fn(&[T]) -> f64) -> [f64; 3] {
        let mut values = Vec::from_iter(self.0.iter().map(|round| figure(round)));
        values.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
    }
}
