//! Comparisons as rows and sentences, for a terminal.

use mlcache_config::Size;

use super::sort::{LONGEST_RECOVERY_SECONDS, Recovery};
use super::{Comparison, Entry, Round, Side, Spread};
use crate::significant;

pub const HEADER: [&str; 10] = [
    "set-up",
    "contender",
    "buffers",
    "txn/s (range)",
    "times stock",
    "p99 ms",
    "CPU ms/txn",
    "reads/txn",
    "hits/txn",
    "link up",
];
/// The columns before this one are text, and the others numbers.
pub const TEXT_COLUMNS: usize = 2;

fn with_range(spread: Spread, show: fn(f64) -> String) -> String {
    match spread.least == spread.most {
        true => show(spread.median),
        false => format!(
            "{} ({}-{})",
            show(spread.median),
            show(spread.least),
            show(spread.most)
        ),
    }
}

pub(super) fn times(ratio: f64) -> String {
    format!("{ratio:.*}", if ratio < 10.0 { 2 } else { 1 })
}

fn row(comparison: &Comparison, entry: &Entry) -> [String; HEADER.len()] {
    let side = entry.contender;
    let is_tier = side == Side::Mlcache;
    let median =
        |figure: fn(&Round) -> f64| entry.spread(figure).map(|spread: Spread| spread.median);
    let blocks = |count: f64| format!("{count:.*}", if count < 100.0 { 2 } else { 0 });
    let is_first = comparison
        .entries
        .first()
        .is_some_and(|first: &Entry| first.contender == side);
    [
        is_first.then(|| comparison.name.clone()),
        Some(side.to_string()),
        Some(format!("{}MB", entry.shared_buffers_bytes >> 20)),
        entry
            .throughput()
            .map(|spread: Spread| with_range(spread, significant)),
        comparison.ratio(side).map(|ratio: Spread| match is_tier {
            true => with_range(ratio, times),
            false => times(ratio.median),
        }),
        median(|round| round.p99_ms).map(significant),
        median(|round| round.cpu_ms_per_transaction).map(significant),
        median(|round| round.disk_reads_per_transaction).map(blocks),
        median(|round| round.tier_hits_per_transaction)
            .filter(|_| is_tier)
            .map(blocks),
        entry
            .link_up_share()
            .map(|share: f64| format!("{:.1}%", share * 100.0)),
    ]
    .map(Option::unwrap_or_default)
}

/// One for each contender.
pub fn rows(comparison: &Comparison) -> impl Iterator<Item = [String; HEADER.len()]> {
    comparison
        .entries
        .iter()
        .map(|entry: &Entry| row(comparison, entry))
}

fn describe_sort(sort: &Recovery) -> String {
    if sort.oom_kills > 0 {
        return format!(
            "During a sort, the kernel KILLED {} processes.",
            sort.oom_kills
        );
    }
    let hits = format!(
        "90% of the {:.0} hits a second",
        sort.hits_per_second_before
    );
    let ending = match sort.recovery_seconds {
        _ if sort.hits_per_second_before == 0.0 => "the tier had no hits before it".to_owned(),
        Some(seconds) => format!("{hits} were back {seconds:.0}s after its end"),
        None => format!("{hits} were NOT back after {LONGEST_RECOVERY_SECONDS}s"),
    };
    format!(
        "A sort took {} for {:.1}s. No process was killed, and {ending}.",
        Size(sort.sort_bytes),
        sort.sort_seconds
    )
}

/// The conditions, and what the rows do not show, in sentences.
pub fn notes(comparison: &Comparison) -> Vec<String> {
    let mut notes = vec![format!(
        "{}: {}. Data {}, RAM {}, {} IOPS, {} clients ({}).",
        comparison.name,
        comparison.title,
        Size(comparison.data_bytes),
        Size(comparison.ram_bytes),
        comparison.iops,
        u64::from(comparison.instances) * u64::from(comparison.clients_per_instance),
        comparison.driver,
    )];
    let mut add = |note: String| notes.push(format!("  {note}"));
    if let Some(tier) = comparison.entry(Side::Mlcache) {
        let is_most_better = comparison
            .better_stock()
            .is_some_and(|stock: &Entry| stock.contender == Side::StockMost);
        let same = comparison
            .entry(Side::StockQuarter)
            .and_then(|stock: &Entry| tier.against(stock));
        if let Some(same) = same.filter(|_| is_most_better) {
            add(format!(
                "Against stock with the same shared_buffers: {} times.",
                with_range(same, times)
            ));
        }
        if let Some((host, cache_host)) = tier.host_bytes.zip(tier.cache_host_bytes) {
            add(format!(
                "With mlcache, a database host has {} and the server's {}.",
                Size(host),
                Size(cache_host)
            ));
        }
        let wait = Spread::of(
            tier.rounds
                .iter()
                .filter_map(|round: &Round| round.tier_ms_per_hit),
        );
        if let Some(wait) = wait.filter(|_| comparison.is_remote) {
            let added = comparison
                .added_delay_ms
                .map(|delay: f64| format!(", of which the link added {delay:.2}ms"));
            add(format!(
                "Under load, a backend waited {:.2}ms for each hit{}.",
                wait.median,
                added.unwrap_or_default()
            ));
        }
        tier.sorts.iter().map(describe_sort).for_each(&mut add);
    }
    let unlevel = comparison
        .entries
        .iter()
        .filter(|entry: &&Entry| entry.contender != Side::Limit && !entry.is_warmup_level);
    let unlevel = Vec::from_iter(
        unlevel.map(|entry: &Entry| format!("{} ({:.0}s)", entry.contender, entry.warmup_seconds)),
    );
    if !unlevel.is_empty() {
        add(format!(
            "The warm-up ended before it was level for {}.",
            unlevel.join(", ")
        ));
    }
    comparison.notes.iter().cloned().for_each(add);
    notes
}

/// Says how to read the rows, and where they were measured.
pub fn legend(comparisons: &[Comparison]) -> String {
    let origin = |each: &Comparison| format!("mlcache {} on {}", each.version, each.machine);
    let mut origins = Vec::from_iter(comparisons.iter().map(origin));
    origins.sort();
    origins.dedup();
    format!(
        "Figures are medians of interleaved rounds, and ratios are against the better stock. The limit is stock\n\
         with all data in RAM, or for ssd on the local disk. Measured with {}.",
        origins.join("; ")
    )
}
