//! One HTML page that needs no other file and runs no script.

mod chart;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::chart::{Chart, Series};
use crate::{Contender, Results, Row};

const STYLE: &str = include_str!("style.css");

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn list<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
    Vec::from_iter(items.iter().map(show)).join(" + ")
}

fn blocks(row: &Row) -> u64 {
    row.levels.iter().copied().map(u64::from).sum()
}

fn curves<'a>(results: &'a Results, value: impl Fn(&Row) -> Option<f64>) -> Vec<Series<'a>> {
    let mut all: Vec<Series<'_>> = Vec::new();
    for row in &results.rows {
        let known = all.iter().position(|series| series.name == row.policy);
        let index = known.unwrap_or_else(|| {
            all.push(Series {
                name: &row.policy,
                is_bound: row.policy == Contender::Bound.to_string(),
                points: Vec::new(),
            });
            all.len() - 1
        });
        all[index]
            .points
            .extend(value(row).map(|value| (blocks(row), value)));
    }
    all.iter_mut()
        .for_each(|series| series.points.sort_by_key(|&(blocks, _)| blocks));
    all
}

fn table(rows: &[Row]) -> Markup {
    let has_fairness = rows.iter().any(|row| row.fairness.is_some());
    let is_online = |row: &&Row| matches!(row.policy.parse(), Ok(Contender::Online(_)));
    let least = rows
        .iter()
        .filter(is_online)
        .map(|row| row.cost)
        .reduce(f64::min);
    html! {
        table {
            caption { (list(&rows[0].levels, u32::to_string)) " blocks" }
            tr {
                th { "Policy" } th { "Hits by level" } th { "Misses" } th { "Demotions" }
                th { "Response, µs" } th { "Cost against lru" }
                @if has_fairness { th { "Fairness" } }
            }
            @for row in rows {
                tr.best[is_online(&row) && Some(row.cost) == least] {
                    td { (row.policy) }
                    td { (list(&row.hits, |&hits| percent(row.share(hits)))) }
                    td { (percent(row.share(row.misses))) }
                    td { (list(&row.demotes, |&demotes| percent(row.share(demotes)))) }
                    td { (format!("{:.1}", row.mean_response_us)) }
                    td { @if let Some(cost) = row.relative_cost { (format!("{cost:.3}")) } }
                    @if has_fairness {
                        td { @if let Some(fairness) = row.fairness { (format!("{fairness:.2}")) } }
                    }
                }
            }
        }
    }
}

/// `block_bytes` is the memory that one cached block takes.
pub fn html(results: &Results, block_bytes: u64) -> String {
    let chart = |title: &'static str, value: fn(&Row) -> Option<f64>| Chart {
        title,
        series: curves(results, value),
        block_bytes,
    };
    let charts = [
        chart("Mean response time, µs", |row| Some(row.mean_response_us)),
        chart("Weighted I/O cost, % of lru's", |row| {
            Some(100.0 * row.relative_cost?)
        }),
        chart("Hits at any level, %", |row| Some(100.0 * row.hit_ratio())),
    ];
    let body = html! {
        h1 { "Cache policies by size" }
        @for line in results.summary() { p { (line) } }
        p.aside {
            "A size is the sum of one client's levels. No policy can pass the dashed bound. "
            "Point at a curve or its name to single it out."
        }
        @for chart in &charts { (chart.render()) }
        h2 { "The figures" }
        p.aside { "Shares are of all requests. The cheapest policy that can run live is in bold." }
        @for rows in results.rows.chunk_by(|a, b| a.levels == b.levels) {
            div.wide { (table(rows)) }
        }
    };
    page(&format!("mlcache sim: {}", results.about.title), &body)
}

/// A whole page, in the style of all of mlcache's reports.
pub fn page(title: &str, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { (body) }
        }
    };
    page.into_string()
}
