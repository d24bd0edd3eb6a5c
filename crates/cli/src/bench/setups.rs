//! `mlcache bench setups`: stock PostgreSQL against mlcache as it is installed, on real containers.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Args, FromArgMatches, ValueEnum, value_parser};
use mlcache_bench::Runner;
use mlcache_bench::setups::{
    Comparison, DriverKind, Options, SetupName, Side, Suite, plot, tables,
};
use mlcache_config::{Size, parse_duration, read_text};
use mlcache_sandbox::Sandbox;

use super::flags::parse_setting;
use crate::report_file::ReportFile;
use crate::{interrupt, table};

const EXPERIMENTS: &str = "Experiments";
const MOST_SAVED_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Flags {
    /// Which to run [default: all that the driver can]
    #[arg(value_name = "NAME", value_enum)]
    names: Vec<SetupName>,
    /// The program that makes the data and runs the clients
    #[arg(long, value_name = "PROGRAM", default_value = "builtin")]
    driver: DriverKind,
    /// Prints a line of JSON for each set-up as it ends, and the table to standard error
    #[arg(long)]
    json: bool,
    /// Also writes a bar chart of the ratios
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Runs nothing, and takes the results from saved --json outputs. A later result replaces an earlier one of its set-up
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "names")]
    from: Vec<PathBuf>,
    /// Prints each contender's throughput, reads, memory and modes once a second
    #[arg(long)]
    verbose: bool,
    /// The pg_config of the PostgreSQL to run [default: the one that is found]
    #[arg(long, value_name = "PATH")]
    pg_config: Option<PathBuf>,

    /// Who takes part [default: those that the set-up names]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', help_heading = EXPERIMENTS)]
    contenders: Vec<Side>,
    /// How often the contenders take turns
    #[arg(long, value_name = "N", default_value = "3", value_parser = value_parser!(u32).range(1..=100), help_heading = EXPERIMENTS)]
    rounds: u32,
    /// The shortest warm-up. It goes on until the figures are level
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration, help_heading = EXPERIMENTS)]
    warmup: Duration,
    /// The longest warm-up [default: twice the shortest]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, help_heading = EXPERIMENTS)]
    max_warmup: Option<Duration>,
    /// Of each turn, unless it is a stream of TPC-H's queries
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = parse_duration, help_heading = EXPERIMENTS)]
    duration: Duration,
    /// Multiplies each set-up's data, which is about 500MB, and with it the RAM
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = parse_factor, help_heading = EXPERIMENTS)]
    scale: f64,
    /// The RAM of all hosts as a multiple of the data, such as 1.5x [default: the set-up's]
    #[arg(long, value_name = "FACTOR", value_parser = parse_factor, help_heading = EXPERIMENTS)]
    ram: Option<f64>,
    /// The part of that RAM that each database host keeps beside a cache host [default: what its processes need]
    #[arg(long, value_name = "SIZE", help_heading = EXPERIMENTS)]
    host_ram: Option<Size>,
    /// For each instance [default: the set-up's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=256), help_heading = EXPERIMENTS)]
    clients: Option<u32>,
    /// Does not read the tables once before the warm-up
    #[arg(long, help_heading = EXPERIMENTS)]
    cold: bool,
    /// A PostgreSQL setting for every contender. Repeat it for others
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting, help_heading = EXPERIMENTS)]
    set: Vec<(String, String)>,
    /// The same for mlcache's instances only
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting, help_heading = EXPERIMENTS)]
    tier_set: Vec<(String, String)>,
    /// One argument for the server, as in --server-flag=--memory=256MB. Repeat it for others
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true, help_heading = EXPERIMENTS)]
    server_flag: Vec<String>,
    /// The same for the proxies
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true, help_heading = EXPERIMENTS)]
    proxy_flag: Vec<String>,
    /// The same seed gives the same transactions
    #[arg(long, value_name = "N", default_value = "1", help_heading = EXPERIMENTS)]
    seed: u64,
}

fn parse_factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.trim().trim_end_matches(['x', 'X']).parse().ok();
    factor
        .filter(|factor: &f64| (0.01..=100.0).contains(factor))
        .ok_or("expected a number from 0.01 to 100")
}

impl Flags {
    pub fn defaults() -> anyhow::Result<Self> {
        let matches =
            Self::augment_args(clap::Command::new("setups")).try_get_matches_from(["setups"])?;
        Ok(Self::from_arg_matches(&matches)?)
    }

    fn options(&self) -> anyhow::Result<Options> {
        let most_warmup = self.max_warmup.unwrap_or(2 * self.warmup);
        ensure!(
            most_warmup >= self.warmup,
            "--max-warmup is shorter than --warmup, which is {:?}",
            self.warmup
        );
        Ok(Options {
            driver: self.driver,
            sides: self.contenders.clone(),
            rounds: self.rounds,
            least_warmup: self.warmup,
            most_warmup,
            duration: self.duration,
            scale: self.scale,
            clients: self.clients,
            ram_factor: self.ram,
            host_bytes: self.host_ram.map(|Size(bytes): Size| bytes),
            is_cold: self.cold,
            settings: self.set.clone(),
            tier_settings: self.tier_set.clone(),
            server_flags: self.server_flag.clone(),
            proxy_flags: self.proxy_flag.clone(),
            seed: self.seed,
            is_verbose: self.verbose,
        })
    }

    /// In the order that loads each data set once.
    fn names(&self) -> anyhow::Result<Vec<SetupName>> {
        let mut names = self.names.clone();
        names
            .iter()
            .try_for_each(|name: &SetupName| name.check_driver(self.driver))?;
        for &name in SetupName::value_variants()
            .iter()
            .filter(|_| self.names.is_empty())
        {
            match name.check_driver(self.driver) {
                Ok(()) => names.push(name),
                Err(why) => eprintln!("left out: {why}"),
            }
        }
        names.sort();
        names.dedup();
        Ok(names)
    }
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let plot_file = flags.plot.as_deref().map(ReportFile::check).transpose()?;
    let (mut comparisons, mut failed) = (Vec::new(), Vec::new());
    if flags.from.is_empty() {
        let (names, options) = (flags.names()?, flags.options()?);
        interrupt::catch()?;
        let (sandbox, runner) = (
            Sandbox::new(flags.pg_config.as_deref())?,
            Runner::new(interrupt::check)?,
        );
        let mut suite = Suite::new(&options, &sandbox, &runner)?;
        for &name in &names {
            // One failure does not cost the results of the other set-ups.
            match suite.run(name) {
                Ok(comparison) => {
                    print_json(flags, &comparison)?;
                    if names.len() > 1 {
                        eprintln!("{}", rows(std::slice::from_ref(&comparison)));
                    }
                    comparisons.push(comparison);
                }
                Err(error) if names.len() == 1 || interrupt::check().is_err() => {
                    return Err(error.context(name));
                }
                Err(error) => {
                    eprintln!("error: {name}: {error:#}");
                    failed.push(name.to_string());
                }
            }
        }
    } else {
        for path in &flags.from {
            read_saved(path, &mut comparisons)
                .with_context(|| format!("--from {}", path.display()))?;
        }
        comparisons
            .iter()
            .try_for_each(|comparison: &Comparison| print_json(flags, comparison))?;
    }

    let text = text(&comparisons);
    let plotted = plot_file.map(|file: ReportFile| {
        file.write(
            &plot(&comparisons)
                .context("there is nothing to plot, since no set-up has both stock and mlcache")?,
        )
    });
    let has_failed = !failed.is_empty() || matches!(plotted, Some(Err(_)));
    if (flags.json || has_failed) && !comparisons.is_empty() {
        eprintln!("\n{text}");
    }
    if !failed.is_empty() {
        bail!("these set-ups have failed: {}", failed.join(", "));
    }
    plotted.transpose()?;
    Ok(if flags.json { String::new() } else { text })
}

fn print_json(flags: &Flags, comparison: &Comparison) -> anyhow::Result<()> {
    if flags.json {
        writeln!(std::io::stdout(), "{}", serde_json::to_string(comparison)?)?;
    }
    Ok(())
}

fn read_saved(path: &Path, comparisons: &mut Vec<Comparison>) -> anyhow::Result<()> {
    let text = read_text(path, MOST_SAVED_BYTES).map_err(|why| anyhow!("{why}"))?;
    ensure!(!text.trim().is_empty(), "it is empty");
    for saved in serde_json::Deserializer::from_str(&text).into_iter() {
        let saved: Comparison =
            saved.context("it is not the output of mlcache bench setups --json")?;
        let is_same =
            |other: &&mut Comparison| (&other.name, other.driver) == (&saved.name, saved.driver);
        match comparisons.iter_mut().find(is_same) {
            Some(earlier) => *earlier = saved,
            None => comparisons.push(saved),
        }
    }
    Ok(())
}

fn rows(comparisons: &[Comparison]) -> String {
    table::render(
        tables::HEADER,
        tables::TEXT_COLUMNS,
        comparisons.iter().flat_map(tables::rows),
    )
}

fn text(comparisons: &[Comparison]) -> String {
    let legend = tables::legend(comparisons);
    let notes = Vec::from_iter(comparisons.iter().flat_map(tables::notes));
    let lines = notes
        .iter()
        .map(String::as_str)
        .chain([""])
        .chain(legend.lines());
    format!(
        "{}\n\n{}",
        rows(comparisons),
        Vec::from_iter(lines.map(table::printable)).join("\n")
    )
}
