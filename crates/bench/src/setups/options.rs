//! What a user can change about the set-ups.

use std::time::Duration;

use super::{DriverKind, Side};

#[derive(Clone)]
pub struct Options {
    pub driver: DriverKind,
    /// If it is empty, each set-up has its usual contenders.
    pub sides: Vec<Side>,
    pub rounds: u32,
    pub least_warmup: Duration,
    pub most_warmup: Duration,
    /// Of one contender's turn in a round.
    pub duration: Duration,
    /// Multiplies the size of each set-up's data, and with it the RAM.
    pub scale: f64,
    /// For each instance, in place of the set-up's own number.
    pub clients: Option<u32>,
    /// The RAM as a multiple of the data, in place of the set-up's own.
    pub ram_factor: Option<f64>,
    /// The RAM of each database host under a remote tier, in place of what its processes need.
    pub host_bytes: Option<u64>,
    /// The tables are not read once before the warm-up.
    pub is_cold: bool,
    /// For the instances of every contender.
    pub settings: Vec<(String, String)>,
    /// For mlcache's instances only.
    pub tier_settings: Vec<(String, String)>,
    pub server_flags: Vec<String>,
    pub proxy_flags: Vec<String>,
    pub seed: u64,
    /// Each contender's state is printed once a second.
    pub is_verbose: bool,
}

impl Options {
    /// Says what has been tuned by hand, so that no such run passes for one with the defaults.
    pub(super) fn tuning(&self) -> Vec<String> {
        let settings = |list: &[(String, String)]| {
            Vec::from_iter(
                list.iter()
                    .map(|(name, value): &(String, String)| format!("{name}={value}")),
            )
        };
        let lists = [
            ("every contender", settings(&self.settings)),
            ("mlcache's instances", settings(&self.tier_settings)),
            ("the server", self.server_flags.clone()),
            ("the proxy", self.proxy_flags.clone()),
        ];
        let mut notes = Vec::new();
        for (whom, list) in lists {
            if !list.is_empty() {
                notes.push(format!("Set by hand for {whom}: {}.", list.join(" ")));
            }
        }
        notes
    }
}
