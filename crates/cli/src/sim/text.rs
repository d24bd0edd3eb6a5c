//! The results of a simulation, for a terminal.

use mlcache_config::Size;
use mlcache_simulator::{Results, Row};

use crate::table::{self, percent, printable};

pub fn render(results: &Results, block_bytes: u64) -> String {
    let summary = Vec::from_iter(results.summary().iter().map(|line| printable(line)));
    let mut parts = vec![summary.join("\n")];
    // In a recording, level 1 is `shared_buffers`.
    let first = 1 + usize::from(results.about.server.is_some());
    for rows in results.rows.chunk_by(|a, b| a.levels == b.levels) {
        let level = |&blocks: &u32| {
            let bytes = Size(block_bytes.saturating_mul(blocks.into()));
            format!("{blocks} blocks ({bytes})")
        };
        let levels = Vec::from_iter(rows[0].levels.iter().map(level)).join(" + ");
        parts.push(format!("{levels}\n{}", policies(rows, first)));
        if rows.iter().any(|row| !row.clients.is_empty()) {
            parts.push(clients(rows, first));
        }
    }
    parts.join("\n\n")
}

fn hit_headers(row: &Row, first: usize) -> impl Iterator<Item = String> {
    (first..first + row.hits.len()).map(|level| format!("L{level} hits"))
}

fn fixed(number: Option<f64>, decimals: usize) -> String {
    number.map_or("-".to_owned(), |number| format!("{number:.decimals$}"))
}

fn policies(rows: &[Row], first: usize) -> String {
    let has_fairness = rows.iter().any(|row| row.fairness.is_some());
    let mut header = vec!["policy".to_owned()];
    header.extend(hit_headers(&rows[0], first).chain(["misses".to_owned()]));
    header.extend((1..=rows[0].demotes.len()).map(|level| format!("L{level} demotes")));
    header.extend(["response µs", "cost / lru"].map(str::to_owned));
    header.extend(has_fairness.then(|| "fairness".to_owned()));
    let cells = |row: &Row| {
        let counts = row.hits.iter().chain([&row.misses]).chain(&row.demotes);
        let mut cells = vec![row.policy.clone()];
        cells.extend(counts.map(|&count| percent(Some(row.share(count)))));
        cells.extend([
            fixed(Some(row.mean_response_us), 1),
            fixed(row.relative_cost, 3),
        ]);
        cells.extend(has_fairness.then(|| fixed(row.fairness, 2)));
        cells
    };
    table::render(header, 1, rows.iter().map(cells))
}

fn clients(rows: &[Row], first: usize) -> String {
    let mut header = Vec::from(["policy", "client", "requests"].map(str::to_owned));
    header.extend(hit_headers(&rows[0], first));
    header.extend(["misses", "response µs", "speedup"].map(str::to_owned));
    let clients = rows
        .iter()
        .flat_map(|row| row.clients.iter().map(move |client| (row, client)));
    let cells = clients.map(|(row, client)| {
        let mut cells = vec![
            row.policy.clone(),
            client.client.clone(),
            client.requests.to_string(),
        ];
        let counts = client.hits.iter().chain([&client.misses]);
        cells.extend(counts.map(|&count| percent(Some(count as f64 / client.requests as f64))));
        cells.extend([
            fixed(Some(client.mean_response_us), 1),
            fixed(Some(client.speedup), 2),
        ]);
        cells
    });
    table::render(header, 2, cells)
}
