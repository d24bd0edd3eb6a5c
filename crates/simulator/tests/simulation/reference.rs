//! Public traces. `MLCACHE_TRACES` names a folder with them and with `reference.tsv`, which has
//! libCacheSim's hit counts; without it, there is nothing to compare.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use mlcache_simulator::{Contender, Experiment};
use mlcache_trace::{Columns, Source};

use crate::bound::assert_none_beats_the_bound;
use crate::runs::{experiment, rows};

struct Reference {
    trace: PathBuf,
    policy: String,
    capacity: u32,
    requests: u64,
    hits: u64,
}

impl Reference {
    fn all() -> Option<Vec<Self>> {
        let Some(folder) = std::env::var_os("MLCACHE_TRACES").map(PathBuf::from) else {
            eprintln!("not compared: MLCACHE_TRACES is not set");
            return None;
        };
        let parse = |row: &str| {
            let [name, policy, capacity, requests, hits] = Vec::from_iter(row.split('\t'))[..]
            else {
                panic!("not five columns: {row}");
            };
            let files = ["trace", "lis"].map(|ending| folder.join(format!("{name}.{ending}.gz")));
            Self {
                trace: files.into_iter().find(|file| file.exists()).unwrap(),
                policy: policy.to_owned(),
                capacity: capacity.parse().unwrap(),
                requests: requests.parse().unwrap(),
                hits: hits.parse().unwrap(),
            }
        };
        let table = fs::read_to_string(folder.join("reference.tsv")).unwrap();
        let all = Vec::from_iter(table.lines().skip(1).map(parse));
        assert!(!all.is_empty());
        Some(all)
    }
}

fn open(trace: &Path) -> Box<dyn Source> {
    mlcache_trace::open(trace, &Columns::default()).unwrap()
}

#[test]
fn hit_counts_match_the_reference() {
    let Some(references) = Reference::all() else {
        return;
    };
    let mut tinylfu_gaps = Vec::new();
    for reference in &references {
        let Reference {
            trace,
            policy,
            capacity,
            ..
        } = reference;
        let ours = &rows(&experiment(policy, &[*capacity], 0), &mut *open(trace))[0];
        assert_eq!(ours.requests, reference.requests, "{trace:?}");
        let gap = 100.0 * ours.share(ours.hits[0].abs_diff(reference.hits));
        // These two depend on details that their papers leave open.
        let points = match policy.as_str() {
            "s3-fifo" => 0.1,
            "w-tinylfu" => 5.0,
            _ => 0.0,
        };
        assert!(
            gap <= points,
            "{policy} at {capacity} on {trace:?}: {gap} points off"
        );
        tinylfu_gaps.extend((policy == "w-tinylfu").then_some(gap));
    }
    let mean = tinylfu_gaps.iter().sum::<f64>() / tinylfu_gaps.len() as f64;
    println!(
        "compared {} counts; w-tinylfu is {mean:.2} points off on average",
        references.len()
    );
    assert!(mean < 1.5);
}

#[test]
fn no_policy_beats_the_bound_on_the_public_traces() {
    let Some(references) = Reference::all() else {
        return;
    };
    for trace in BTreeSet::from_iter(references.iter().map(|reference| &reference.trace)) {
        let blocks = references
            .iter()
            .find(|reference| reference.trace == *trace)
            .unwrap()
            .capacity;
        let experiment = Experiment {
            contenders: Contender::all().collect(),
            sizes: vec![vec![blocks, 2 * blocks]],
            ..Experiment::default()
        };
        assert_none_beats_the_bound(&rows(&experiment, &mut *open(trace)));
    }
}
