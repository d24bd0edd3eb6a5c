//! One HTML page that needs no other file and runs no script.

use maud::{Markup, html};
use mlcache_simulator::page;

use crate::{Results, Run, Table, significant};

const WIDTH: f64 = 900.0;
const LEFT: f64 = 160.0;
const LONGEST_BAR: f64 = 660.0;
const LINE: f64 = 26.0;
const BAR_HEIGHT: f64 = 18.0;
const LEGEND_STEP: f64 = 150.0;
const LEVELS: [&str; 4] = ["shared_buffers", "OS cache", "tier", "disk"];
/// In the style sheet's order.
const LEVEL_COLOURS: [usize; 4] = [0, 5, 2, 1];

fn colour(series: usize) -> String {
    format!("fill: var(--series-{series})")
}

/// A line for each run, whose bars `draw` puts at the height that it is given.
fn chart(
    title: &str,
    runs: &[Run],
    legend: Option<Markup>,
    draw: impl Fn(&Run, f64) -> Markup,
) -> Markup {
    let lines = runs.len() + usize::from(legend.is_some());
    html! {
        h2 { (title) }
        div.wide {
            svg viewBox={ "0 0 " (WIDTH) " " (LINE * lines as f64) } role="img" aria-label=(title) {
                @for (line, run) in runs.iter().enumerate() {
                    text x=(LEFT - 8.0) y=(LINE * line as f64 + 14.0) text-anchor="end" { (run.name) }
                    (draw(run, LINE * line as f64))
                }
                @if let Some(legend) = legend {
                    g transform={ "translate(" (LEFT) " " (LINE * runs.len() as f64) ")" } { (legend) }
                }
            }
        }
    }
}

fn bars(title: &str, runs: &[Run], value: fn(&Run) -> Option<f64>) -> Markup {
    let highest = runs
        .iter()
        .filter_map(value)
        .fold(f64::MIN_POSITIVE, f64::max);
    chart(title, runs, None, |run, y| {
        html! {
            @if let Some(value) = value(run) {
                @let width = (value / highest * LONGEST_BAR).round();
                rect x=(LEFT) y=(y) width=(width) height=(BAR_HEIGHT) style=(colour(if run.total.tier_hits > 0 { 2 } else { 0 })) {}
                text x=(LEFT + width + 6.0) y=(y + 14.0) { (significant(value)) }
            }
        }
    })
}

fn levels(runs: &[Run]) -> Markup {
    let legend = html! {
        @for (level, name) in LEVELS.iter().enumerate() {
            rect x=(LEGEND_STEP * level as f64) y="4" width="12" height="12" style=(colour(LEVEL_COLOURS[level])) {}
            text x=(LEGEND_STEP * level as f64 + 18.0) y="15" { (name) }
        }
    };
    chart("Where blocks were found", runs, Some(legend), |run, y| {
        let shares = run.total.levels().map(Option::unwrap_or_default);
        html! {
            @for (level, share) in shares.iter().enumerate() {
                @let start = LEFT + LONGEST_BAR * shares[..level].iter().sum::<f64>();
                rect x=(start) y=(y) width=(LONGEST_BAR * share) height=(BAR_HEIGHT) style=(colour(LEVEL_COLOURS[level])) {
                    title { (LEVELS[level]) ": " (format!("{:.1}%", 100.0 * share)) }
                }
            }
        }
    })
}

fn table(table: &Table) -> Markup {
    html! {
        h2 { (table.title) }
        div.wide {
            table {
                tr { @for name in &table.header { th { (name) } } }
                @for row in &table.rows { tr { @for cell in row { td { (cell) } } } }
            }
        }
    }
}

pub fn html(results: &Results) -> String {
    let runs = &results.runs;
    let body = html! {
        h1 { "PostgreSQL with and without mlcache" }
        @for line in results.summary() { p { (line) } }
        (bars("Transactions a second", runs, |run| Some(run.total.per_second)))
        (bars("Blocks read from disk for each transaction", runs, |run| run.total.disk_reads_per_transaction))
        (bars("Median latency, ms", runs, |run| Some(run.total.kind.p50_ms)))
        (bars("99th percentile of latency, ms", runs, |run| Some(run.total.kind.p99_ms)))
        (levels(runs))
        @for one in results.tables().iter().rev() { (table(one)) }
        @for note in results.notes() { p.aside { (note) } }
    };
    page(&format!("mlcache bench: {}", results.workload), &body)
}
