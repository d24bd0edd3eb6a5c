//! The flags that tune a policy, which the daemons and the simulator share.

use mlcache_policy::ClicOptions;

const MOST_TOP_K: i64 = 1_000_000;

#[derive(Clone, PartialEq, clap::Args)]
#[command(next_help_heading = "Policy clic")]
pub struct ClicFlags {
    /// Requests between updates of the priorities [default: 5 for each block, and at least 1000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    clic_window: Option<u64>,
    /// The weight of the last window in a priority, above 0 and up to 1
    #[arg(long, value_name = "R", default_value_t = ClicOptions::default().decay)]
    #[arg(value_parser = parse_decay)]
    clic_decay: f64,
    /// How many hint sets are tracked at once
    #[arg(long, value_name = "K", default_value_t = ClicOptions::default().top_k)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MOST_TOP_K))]
    clic_top_k: u32,
}

fn parse_decay(text: &str) -> Result<f64, &'static str> {
    let decay = text
        .parse()
        .ok()
        .filter(|&decay| decay > 0.0 && decay <= 1.0);
    decay.ok_or("expected a number above 0 and up to 1")
}

impl ClicFlags {
    pub fn options(&self) -> ClicOptions {
        ClicOptions {
            window: self.clic_window,
            decay: self.clic_decay,
            top_k: self.clic_top_k,
        }
    }
}
