//! The figures as text, for a terminal and for the report alike.

use mlcache_config::Size;

use super::{Results, Run, Share};

pub struct Table {
    pub title: &'static str,
    pub header: Vec<&'static str>,
    /// The columns before the numbers.
    pub text_columns: usize,
    pub rows: Vec<Vec<String>>,
}

/// Three digits at least.
pub fn significant(number: f64) -> String {
    let decimals = if number > 0.0 {
        2.0 - number.log10().floor()
    } else {
        0.0
    };
    format!("{number:.*}", decimals.clamp(0.0, 6.0) as usize)
}

fn or_dash<T>(value: Option<T>, show: impl Fn(T) -> String) -> String {
    value.map_or("-".to_owned(), show)
}

fn size(bytes: Option<u64>) -> String {
    or_dash(bytes.filter(|&bytes| bytes > 0), |bytes| {
        Size(bytes).to_string()
    })
}

fn instance_row(run: &Run, own: &Share) -> Vec<String> {
    let mut row = vec![run.name.clone(), own.kind.name.clone()];
    row.extend([own.per_second, own.kind.p50_ms, own.kind.p99_ms].map(significant));
    row.extend(
        own.levels()
            .map(|share| or_dash(share, |share| format!("{:.1}%", 100.0 * share))),
    );
    row.push(or_dash(own.disk_reads_per_transaction, significant));
    row
}

fn total_row(run: &Run) -> Vec<String> {
    vec![
        run.name.clone(),
        significant(run.total.per_second),
        or_dash(run.throughput_ratio, significant),
        or_dash(run.total.disk_reads_per_transaction, significant),
        or_dash(run.disk_read_ratio, significant),
        or_dash(run.fairness, |fairness| format!("{fairness:.2}")),
        size(run.budget.map(|budget| budget.shared_buffers)),
        size(run.budget.map(|budget| budget.server)),
        size(run.memory_bytes),
    ]
}

impl Results {
    pub fn tables(&self) -> [Table; 2] {
        let by_instance = |run: &'_ Run| {
            let total = (run.instances.len() > 1).then_some(&run.total);
            Vec::from_iter(
                run.instances
                    .iter()
                    .chain(total)
                    .map(|own| instance_row(run, own)),
            )
        };
        [
            Table {
                title: "By instance",
                header: vec![
                    "",
                    "instance",
                    "txn/s",
                    "p50 ms",
                    "p99 ms",
                    "buffers",
                    "OS cache",
                    "tier",
                    "disk",
                    "disk reads/txn",
                ],
                text_columns: 2,
                rows: self.runs.iter().flat_map(by_instance).collect(),
            },
            Table {
                title: "In total, and against the better baseline",
                header: vec![
                    "",
                    "txn/s",
                    "times",
                    "disk reads/txn",
                    "times",
                    "fairness",
                    "buffers each",
                    "server",
                    "memory used",
                ],
                text_columns: 1,
                rows: self.runs.iter().map(total_row).collect(),
            },
        ]
    }

    /// What was checked, and what a reader should know before trusting the figures.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for run in &self.runs {
            let facts = [
                (
                    run.answers_compared as u64,
                    format!("answers equal those under {}", self.runs[0].name),
                ),
                (
                    run.conditions_checked as u64,
                    "consistency checks held".to_owned(),
                ),
                (
                    run.total.tier_errors,
                    "requests to the tier failed".to_owned(),
                ),
            ];
            let facts = facts
                .into_iter()
                .filter(|&(count, _)| count > 0)
                .map(|(count, fact)| format!("{count} {fact}"));
            let lag = run.replay_lag_bytes.filter(|&bytes| bytes > 0);
            let facts =
                Vec::from_iter(facts.chain(
                    lag.map(|bytes| format!("a standby ended {} of WAL behind", Size(bytes))),
                ));
            if !facts.is_empty() {
                notes.push(format!("{}: {}.", run.name, facts.join("; ")));
            }
        }
        notes
    }
}
