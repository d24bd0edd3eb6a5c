//! The flags of the benchmarks that compare PostgreSQL with and without mlcache.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use mlcache_bench::{Ram, Topology, VolumeKind};
use mlcache_config::parse_duration;
use mlcache_policy::PolicyName;

const OWN: &str = "Instances that the benchmark starts";
const MOST_INSTANCES: i64 = 10;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    /// Stock PostgreSQL, with 25% of the memory as shared_buffers and then with nearly all
    Stock,
    /// Stock PostgreSQL with all the data in RAM
    Ram,
    None,
}

#[derive(clap::Args)]
pub struct Flags {
    /// For each instance [default: 1 for scans and tpch, else 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=256))]
    pub clients: Option<u32>,
    /// Before each measurement
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    pub warmup: Duration,
    /// Of each measurement, unless it is of whole TPC-H streams
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_duration)]
    pub duration: Duration,
    /// The same seed gives the same transactions
    #[arg(long, value_name = "N", default_value = "1")]
    pub seed: u64,
    /// Prints the results as JSON
    #[arg(long)]
    pub json: bool,
    /// Also writes a page with plots
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Drives this running instance, with the tier off and then on, in place of starting any. Repeat
    /// it for others. The data is loaded into a schema bench_..., unless that is there
    #[arg(long, value_name = "CONNECTION")]
    #[arg(conflicts_with_all = ["topology", "instances", "ram", "buffers", "volume", "policy", "proxy", "no_direct_reads", "against", "set", "trace"])]
    pub dsn: Vec<String>,

    #[arg(long, value_name = "KIND", default_value = "clones", help_heading = OWN)]
    /// How the instances are related
    pub topology: Topology,
    /// From 1 to 10
    #[arg(long, value_name = "N", default_value = "3", help_heading = OWN)]
    #[arg(value_parser = value_parser!(u32).range(1..=MOST_INSTANCES))]
    pub instances: u32,
    /// For all instances, OS caches and daemons together: a size, or a multiple of the distinct data
    #[arg(long, value_name = "SIZE", default_value = "1x", help_heading = OWN)]
    pub ram: Ram,
    /// The percentage of that RAM that is shared_buffers, above a tier
    #[arg(long, value_name = "PERCENT", default_value = "8", value_parser = parse_percent, help_heading = OWN)]
    pub buffers: f64,
    /// What the data is on
    #[arg(long, value_name = "KIND", default_value = "model", help_heading = OWN)]
    pub volume: VolumeKind,
    /// The server's policies, one run for each
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_value = "mc2-plus", help_heading = OWN)]
    pub policy: Vec<PolicyName>,
    /// Puts a proxy before the server, as between hosts. Without it, instances use the server's socket
    #[arg(long, help_heading = OWN)]
    pub proxy: bool,
    /// Makes instances on the server's socket ask for each page, and not read its memory
    #[arg(long, conflicts_with = "proxy", help_heading = OWN)]
    pub no_direct_reads: bool,
    /// What they are compared with
    #[arg(long, value_name = "PEER,...", value_delimiter = ',', default_value = "stock,ram", help_heading = OWN)]
    pub against: Vec<Peer>,
    /// A PostgreSQL setting for all runs. Repeat it for others
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting, help_heading = OWN)]
    pub set: Vec<(String, String)>,
    /// Records the first policy's run, with its warm-up, for mlcache sim
    #[arg(long, value_name = "FILE", help_heading = OWN)]
    pub trace: Option<PathBuf>,
    /// The pg_config of the PostgreSQL to run [default: the one that is found]
    #[arg(long, value_name = "PATH", help_heading = OWN)]
    pub pg_config: Option<PathBuf>,
}

/// As a share of 1.
fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim().trim_end_matches('%').parse().ok();
    let percent = percent.filter(|&percent: &f64| percent > 0.0 && percent < 100.0);
    Ok(percent.ok_or("expected a percentage above 0 and below 100")? / 100.0)
}

pub fn parse_setting(text: &str) -> Result<(String, String), &'static str> {
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._".contains(c))
    };
    let (name, value) = text
        .split_once('=')
        .filter(|(name, _)| is_name(name.trim()))
        .ok_or("expected a name and a value, as in work_mem=16MB")?;
    Ok((name.trim().to_lowercase(), value.trim().to_owned()))
}

pub fn parse_tpch_scale(text: &str) -> Result<f64, &'static str> {
    let scale = text
        .trim()
        .parse()
        .ok()
        .filter(|scale| (0.01..=300.0).contains(scale));
    scale.ok_or("expected a number from 0.01 to 300")
}
