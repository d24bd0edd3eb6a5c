//! `mlcache sim`.

mod flags;
mod text;

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use mlcache_level::{BYTES_PER_PAGE, bytes_per_page};
use mlcache_protocol::PAGE_BYTES;
use mlcache_simulator::{Contender, Experiment, Levels, count_blocks, html};
use mlcache_trace::{About, Columns, Generator, Interleaved, Progress, Scrambled, Source};

pub use self::flags::Flags;
use crate::report_file::{ReportFile, cannot_write};
use crate::table::printable;

/// A report of a single size would have no curves.
const REPORT_FACTORS: [f64; 6] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0];
const REQUESTS_PER_BLOCK: u64 = 10;

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let report = flags
        .report
        .as_ref()
        .map(|path| check_report(path, flags))
        .transpose()?;
    let mut source = open(flags)?;
    let about = source.about();
    let block_bytes = match (flags.block_size, &about.server) {
        (Some(size), _) => size.0,
        (None, Some(server)) => server.policy.parse().map_or(BYTES_PER_PAGE, bytes_per_page),
        (None, None) => PAGE_BYTES as u64,
    };
    ensure!(block_bytes > 0, "--block-size must be above 0");

    let levels = levels(flags, &about)?;
    let data_blocks = match levels.iter().any(Levels::has_fraction) {
        true => size_of_data(flags)?,
        false => 0,
    };
    let sizes = |factors: &[f64]| {
        let pairs = levels
            .iter()
            .flat_map(|levels| factors.iter().map(move |&factor| (levels, factor)));
        let sizes =
            pairs.map(|(levels, factor)| levels.capacities(factor, block_bytes, data_blocks));
        sizes
            .collect::<Result<Vec<_>, _>>()
            .map(distinct)
            .map_err(anyhow::Error::msg)
    };
    let asked_sizes = sizes(if flags.sweep.is_empty() {
        &[1.0]
    } else {
        &flags.sweep
    })?;
    let is_widened = flags.report.is_some() && asked_sizes.len() == 1;
    let swept = flags.sweep.first().copied().unwrap_or(1.0);
    let experiment = Experiment {
        contenders: distinct(
            flags
                .contenders()
                .chain(flags.report.as_ref().map(|_| Contender::Bound)),
        ),
        sizes: match is_widened {
            true => sizes(&REPORT_FACTORS.map(|factor| factor * swept))?,
            false => asked_sizes.clone(),
        },
        warmup: flags.warmup,
        costs: flags.costs.prices(),
        clic: flags.clic.options(),
    };

    let bar = progress_bar("simulating");
    let mut results = experiment.run(&mut *source, |progress, requests| {
        show(&bar, progress);
        bar.set_message(format!("{} requests", HumanCount(requests)));
    })?;
    drop(bar);
    if let Some(report) = report {
        report.write(&html(&results, block_bytes))?;
    }
    let asked = Vec::from_iter(flags.contenders().map(|contender| contender.to_string()));
    results
        .rows
        .retain(|row| asked.contains(&row.policy) && asked_sizes.contains(&row.levels));
    if !flags.json {
        return Ok(text::render(&results, block_bytes));
    }
    results
        .summary()
        .iter()
        .for_each(|line| eprintln!("{}", printable(line)));
    let lines = results.rows.iter().map(serde_json::to_string);
    Ok(lines.collect::<Result<Vec<_>, _>>()?.join("\n"))
}

fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut firsts = Vec::new();
    for item in items {
        if !firsts.contains(&item) {
            firsts.push(item);
        }
    }
    firsts
}

fn open(flags: &Flags) -> anyhow::Result<Box<dyn Source>> {
    let columns = Columns {
        block: flags.column.clone(),
        client: flags.client_column.clone(),
    };
    let standard_inputs = flags.traces.iter().filter(|path| *path == Path::new("-"));
    ensure!(
        standard_inputs.count() <= 1,
        "the standard input can be only one of the traces"
    );
    let files = flags
        .traces
        .iter()
        .map(|path| mlcache_trace::open(path, &columns));
    let mut sources = files.collect::<Result<Vec<_>, _>>()?;
    if sources.is_empty() {
        let mixes = flags
            .generate
            .iter()
            .flat_map(|mix| vec![mix.clone(); flags.clients.into()]);
        let mixes = Vec::from_iter(mixes);
        let counted: u64 = mixes
            .iter()
            .map(|mix| REQUESTS_PER_BLOCK * mix.blocks())
            .sum();
        let requests = flags
            .requests
            .unwrap_or(flags.warmup.saturating_add(counted));
        sources.push(Box::new(Generator::new(&mixes, requests, flags.seed)));
    }
    let (source, seed) = (Interleaved::of(sources, flags.disjoint)?, flags.seed);
    Ok(if flags.scramble_hints {
        Box::new(Scrambled { source, seed })
    } else {
        source
    })
}

fn levels(flags: &Flags, about: &About) -> anyhow::Result<Vec<Levels>> {
    match &about.server {
        _ if !flags.levels.is_empty() => Ok(flags.levels.clone()),
        Some(server) => Ok(vec![Levels::of_blocks(server.blocks)]),
        None => bail!("give the cache's levels, as in --levels 1000,1000 or --levels 10%,20%"),
    }
}

/// Takes a pass of its own.
fn size_of_data(flags: &Flags) -> anyhow::Result<u64> {
    if let Some(pipe) = flags
        .traces
        .iter()
        .find(|path| *path == Path::new("-") || !path.is_file())
    {
        let why = "a level that is a part of the data takes two passes; give blocks or bytes";
        bail!("{} can be read only once, and {why}", pipe.display());
    }
    let bar = progress_bar("counting blocks");
    Ok(count_blocks(&mut *open(flags)?, |progress| {
        show(&bar, progress)
    })?)
}

/// So that a mistake does not cost a trace.
fn check_report<'a>(path: &'a Path, flags: &Flags) -> anyhow::Result<ReportFile<'a>> {
    let existing = path.canonicalize().ok();
    if existing.is_some()
        && flags
            .traces
            .iter()
            .any(|trace| trace.canonicalize().ok() == existing)
    {
        return Err(anyhow!("it is one of the traces").context(cannot_write(path)));
    }
    ReportFile::check(path)
}

/// It shows only on a terminal.
fn progress_bar(work: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {percent:>3}% {elapsed:>4} {msg}");
    let bar = ProgressBar::new(u64::MAX)
        .with_prefix(work)
        .with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

fn show(bar: &ProgressBar, Progress { done, total }: Progress) {
    bar.set_length(if total == 0 { u64::MAX } else { total });
    bar.set_position(done);
}
