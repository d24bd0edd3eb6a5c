//! Hit counts on public traces, against libCacheSim's. `MLCACHE_TRACES` names a folder with the
//! traces and their `reference.tsv`; without it, there is nothing to compare.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::read_to_string;
use std::path::Path;

use flate2::read::GzDecoder;
use mlcache_policy::*;

/// Each line is a block, or in ARC's format a first block and a count.
fn read_trace(folder: &Path, name: &str) -> Vec<u64> {
    let open = |ending: &str| File::open(folder.join(format!("{name}.{ending}.gz")));
    let file = open("trace").or_else(|_| open("lis")).unwrap();
    let mut blocks = Vec::new();
    for line in read_to_string(GzDecoder::new(file)).unwrap().lines() {
        let fields = line.split_whitespace().filter(|&field| field != "*");
        let mut numbers = fields.map(|field| field.parse::<u64>().unwrap());
        if let Some(first) = numbers.next() {
            blocks.extend(first..first + numbers.next().unwrap_or(1));
        }
    }
    blocks
}

fn hits(policy: PolicyName, capacity: u32, trace: &[u64]) -> usize {
    let mut cache = Hierarchy::new(policy, 1, capacity, &[]);
    let request = |&block: &u64| Request {
        block: BlockId(block),
        client: ClientId(0),
        range: RangeId(0),
        scan: false,
    };
    trace
        .iter()
        .map(request)
        .filter_map(|request| cache.access(request))
        .count()
}

#[test]
fn hit_counts_match_the_reference() {
    let Some(folder) = std::env::var_os("MLCACHE_TRACES") else {
        return eprintln!("not compared: MLCACHE_TRACES is not set");
    };
    let (folder, mut traces) = (Path::new(&folder), HashMap::new());
    let (mut compared, mut differences) = (0, Vec::new());
    for row in fs::read_to_string(folder.join("reference.tsv"))
        .unwrap()
        .lines()
        .skip(1)
    {
        let [name, policy, capacity, requests, expected] = Vec::from_iter(row.split('\t'))[..]
        else {
            panic!("not five columns: {row}");
        };
        let Ok(policy) = policy.parse::<PolicyName>() else {
            continue;
        };
        let trace = traces
            .entry(name.to_owned())
            .or_insert_with(|| read_trace(folder, name));
        assert_eq!(trace.len(), requests.parse().unwrap(), "{row}");
        // S3-FIFO's counts depend on details that its paper leaves open.
        let tolerance = if policy == PolicyName::S3Fifo {
            trace.len() / 100
        } else {
            0
        };
        let ours = hits(policy, capacity.parse().unwrap(), trace);
        if ours.abs_diff(expected.parse().unwrap()) > tolerance {
            differences.push(format!("{row}\t{ours}"));
        }
        compared += 1;
    }
    println!("compared {compared} counts");
    assert!(
        compared > 0 && differences.is_empty(),
        "{}",
        differences.join("\n")
    );
}
