//! The flags of `mlcache sim`.

use std::path::PathBuf;

use clap::value_parser;
use mlcache_config::{ClicFlags, Size};
use mlcache_simulator::{Contender, Costs, Levels};
use mlcache_trace::{Column, Mix};

const MOST_MICROSECONDS: f64 = 1e12;
const EXAMPLES: &str = "Examples:
  mlcache sim recorded.trace --sweep 0.5,1,2,4 --policy all --report report.html
  mlcache sim a.txt b.txt --levels 1000,1000 --policy lru,lru+arc,mc2
  mlcache sim --generate zipf:25000 --levels 25%,25% --policy karma,bound";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Flags {
    /// One for each client, or one that names its clients. - is the standard input
    #[arg(
        value_name = "TRACE",
        required_unless_present = "generate",
        conflicts_with = "generate"
    )]
    pub traces: Vec<PathBuf>,
    /// The levels from the top, in blocks (1000), bytes (64MB) or parts of the data (25%). Each client
    /// has its own first level, unless it is the only one. Repeat it to compare sizes [default for a
    /// recording: its server's size]
    #[arg(long, value_name = "SIZE,...")]
    pub levels: Vec<Levels>,
    /// Runs each of --levels at these multiples
    #[arg(long, value_name = "FACTOR,...", value_delimiter = ',', value_parser = parse_factor)]
    pub sweep: Vec<f64>,
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = parse_contenders)]
    #[arg(default_value = "lru,arc,demote,mc2,mc2-plus", help = format!(
        "Any of {}; or all. lru+arc is lru at the first level and arc below",
        Vec::from_iter(Contender::all().map(|contender| contender.to_string())).join(", ")
    ))]
    policy: Vec<Contenders>,
    /// Plays this many requests, of all clients together, before it starts to count
    #[arg(long, value_name = "N", default_value = "0")]
    pub warmup: u64,
    /// Prints a line of JSON for each policy and size
    #[arg(long)]
    pub json: bool,
    /// Also writes a page of curves by cache size, with the bound
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,

    /// The column of blocks in a CSV file, by name or from 1
    #[arg(long, value_name = "COLUMN", help_heading = "Traces")]
    pub column: Option<Column>,
    /// The column of clients
    #[arg(long, value_name = "COLUMN", help_heading = "Traces")]
    pub client_column: Option<Column>,
    /// No two clients share a block, whatever the numbers say
    #[arg(long, help_heading = "Traces")]
    pub disjoint: bool,
    /// Gives each range the hint of another, as --seed picks it
    #[arg(long, help_heading = "Traces")]
    pub scramble_hints: bool,
    /// For levels in bytes [default: 8kB; for a recording, what a page takes of --memory]
    #[arg(long, value_name = "SIZE", help_heading = "Traces")]
    pub block_size: Option<Size>,

    /// In place of a trace: uniform, loop, zipf, skewed or sequential, with its blocks, as in
    /// loop:5000; or a mix with weights, as in loop:5000:1,zipf:20000:3. Repeat it for other clients
    #[arg(
        long,
        value_name = "PATTERN:BLOCKS,...",
        help_heading = "Generated workloads"
    )]
    pub generate: Vec<Mix>,
    /// Clients for each --generate
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        help_heading = "Generated workloads"
    )]
    #[arg(value_parser = value_parser!(u16).range(1..=1024), conflicts_with = "traces")]
    pub clients: u16,
    /// Of all clients, with the warm-up [default: the warm-up, and 10 for each block of each client]
    #[arg(
        long,
        value_name = "N",
        help_heading = "Generated workloads",
        conflicts_with = "traces"
    )]
    pub requests: Option<u64>,
    /// The same seed gives the same requests
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        help_heading = "Generated workloads"
    )]
    pub seed: u64,

    #[command(flatten)]
    pub costs: CostFlags,
    #[command(flatten)]
    pub clic: ClicFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Costs, in microseconds")]
pub struct CostFlags {
    /// Of asking each level; the last goes on to the bottom [default: 1,200; for a recording, 200]
    #[arg(long, value_name = "US,...", value_delimiter = ',', value_parser = parse_cost)]
    costs: Vec<f64>,
    /// Of a read from disk
    #[arg(long, value_name = "US", default_value_t = Costs::default().disk, value_parser = parse_cost)]
    disk_cost: f64,
    /// Of a demotion at each boundary [default: that of asking the level below]
    #[arg(long, value_name = "US,...", value_delimiter = ',', value_parser = parse_cost)]
    demote_costs: Vec<f64>,
    /// Of a demotion that moves no block [default: 80% of a demotion]
    #[arg(long, value_name = "US,...", value_delimiter = ',', value_parser = parse_cost)]
    aborted_demote_costs: Vec<f64>,
}

#[derive(Clone)]
struct Contenders(Vec<Contender>);

fn parse_contenders(text: &str) -> Result<Contenders, String> {
    Ok(Contenders(match text.trim().eq_ignore_ascii_case("all") {
        true => Contender::all().collect(),
        false => vec![text.parse()?],
    }))
}

fn parse_factor(text: &str) -> Result<f64, &'static str> {
    let factor = text
        .trim()
        .parse()
        .ok()
        .filter(|&factor: &f64| factor > 0.0 && factor.is_finite());
    factor.ok_or("expected a number above 0, such as 0.5")
}

fn parse_cost(text: &str) -> Result<f64, &'static str> {
    let cost = text
        .trim()
        .parse()
        .ok()
        .filter(|cost| (0.0..=MOST_MICROSECONDS).contains(cost));
    cost.ok_or("expected microseconds from 0 to 1e12, without a unit")
}

impl Flags {
    pub fn contenders(&self) -> impl Iterator<Item = Contender> {
        self.policy.iter().flat_map(|named| named.0.clone())
    }
}

impl CostFlags {
    pub fn prices(&self) -> Costs {
        Costs {
            levels: self.costs.clone(),
            disk: self.disk_cost,
            demotes: self.demote_costs.clone(),
            aborted_demotes: self.aborted_demote_costs.clone(),
        }
    }
}
