//! Each workload, briefly. Nothing here depends on how fast it runs.

use std::fs;
use std::path::Path;

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tier, mlcache, outcome, simulate};
use serde_json::Value;
use tempfile::TempDir;

const BRIEFLY: &str = "--warmup 500ms --duration 1s --clients 1 --json";

fn try_bench(words: &str, more: &[&str]) -> Result<Value, String> {
    let words = words.split(' ').chain(more.iter().copied());
    let printed = outcome(mlcache(&["bench"]).args(words).args(BRIEFLY.split(' ')))?;
    Ok(serde_json::from_str(&printed).unwrap())
}

#[track_caller]
fn runs(words: &str, more: &[&str]) -> Vec<Value> {
    let results = try_bench(words, more).unwrap();
    results["runs"].as_array().unwrap().clone()
}

#[track_caller]
fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn names(list: &Value) -> Vec<&str> {
    let list = list.as_array().unwrap().iter();
    list.map(|item| item["name"].as_str().unwrap()).collect()
}

fn scripts(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn dsn(instance: &Instance) -> String {
    format!("host={} user=postgres", text(instance.host()))
}

#[test]
fn lookups_compare_every_contender_within_the_same_memory() {
    let all = runs(
        "lookups --scale 3 --instances 2 --ram 100MB --policy mc2-plus,lru",
        &[],
    );
    assert_eq!(
        names(&all.clone().into()),
        [
            "all in RAM",
            "stock, 25% buffers",
            "stock, most buffers",
            "mc2-plus",
            "lru"
        ]
    );
    let rate = |run: &Value| run["total"]["per_second"].as_f64().unwrap();
    let better_stock = rate(&all[1]).max(rate(&all[2]));
    for (place, run) in all.iter().enumerate().skip(1) {
        assert!(count(&run["memory_bytes"]) <= 100 << 20, "{run}");
        assert!(count(&run["total"]["disk_reads"]) > 0, "{run}");
        assert_eq!(count(&run["total"]["tier_hits"]) > 0, place >= 3, "{run}");
        let ratio = run["throughput_ratio"].as_f64().unwrap();
        assert!((ratio - rate(run) / better_stock).abs() < 1e-9);
    }
}

#[test]
fn scans_through_a_proxy_leave_a_trace_that_replays() {
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("scans.trace");
    let words = "scans --scale 1 --ram 200MB --buffers 2 --against none --proxy --trace";
    let all = runs(words, &[text(&trace)]);
    assert_eq!(
        names(&all[0]["instances"]),
        ["clone-1", "clone-2", "clone-3"]
    );
    assert!(count(&all[0]["total"]["tier_hits"]) > 1000);
    assert_eq!(
        simulate(&[text(&trace), "--policy", "mc2-plus,lru"]).len(),
        2
    );
    let again = try_bench(words, &[text(&trace)]).unwrap_err();
    assert!(again.contains("exists"), "{again}");
}

#[test]
fn tpch_answers_all_22_queries_as_it_does_without_the_tier() {
    let words =
        "tpch --scale 0.01 --instances 2 --ram 150MB --buffers 3 --volume local --against ram";
    let tier = &runs(words, &[])[1];
    assert_eq!(names(&tier["transactions"]).len(), 22);
    assert_eq!(count(&tier["answers_compared"]), 44);
    assert!(count(&tier["total"]["tier_hits"]) > 1000);

    let pair = &runs(words, &["--pair"])[1];
    assert_eq!(names(&pair["transactions"]).len(), 2);
    assert!(count(&pair["answers_compared"]) > 0);
}

#[test]
fn tpcc_is_consistent_on_a_primary_and_its_standbys() {
    let words = "tpcc --scale 1 --topology standbys --ram 300MB --volume local --against none";
    let tier = &runs(words, &[])[0];
    assert_eq!(
        names(&tier["instances"]),
        ["primary", "standby-1", "standby-2"]
    );
    assert_eq!(count(&tier["conditions_checked"]), 33);
    assert!(count(&tier["instances"][0]["count"]) > count(&tier["instances"][1]["count"]));
    assert!(count(&tier["total"]["tier_hits"]) > 0);
}

#[test]
fn running_instances_are_driven_with_the_tier_off_and_on_and_damage_is_found() {
    let tier = Tier::new("64MB");
    let instance = tier.instance(&[("shared_buffers", "8MB")]);
    let words = "tpcc --scale 1 --dsn";
    let all = runs(words, &[&dsn(&instance)]);
    let hits = Vec::from_iter(all.iter().map(|run| count(&run["total"]["tier_hits"])));
    assert!(hits[0] == 0 && hits[1] > 0, "{hits:?}");

    let mut db = instance.connect().unwrap();
    let schema = db.text("SELECT nspname FROM pg_namespace WHERE nspname LIKE 'bench%'");
    db.run(&format!(
        "UPDATE {schema}.district SET d_ytd = d_ytd + 1 WHERE d_id = 3"
    ));
    let error = try_bench(words, &[&dsn(&instance)]).unwrap_err();
    assert!(error.contains("condition 1"), "{error}");
}

#[test]
fn standbys_get_only_the_scripts_that_read_and_names_stay_text() {
    let folder = scripts(&[
        (
            "setup.sql",
            "CREATE TABLE t AS SELECT 0 AS n;
             CREATE FUNCTION bump() RETURNS void LANGUAGE sql AS 'UPDATE t SET n = n + 1'",
        ),
        ("<b>read.sql", "SELECT 1 / pg_is_in_recovery()::int"),
        ("write.sql", "UPDATE t SET n = n + 1"),
        ("hidden-write.sql", "SELECT bump()"),
        (
            "unparsed.sql",
            "DO $$ BEGIN ASSERT NOT pg_is_in_recovery(); END $$",
        ),
    ]);
    let report = folder.path().join("report.html");
    let flags = "--topology standbys --instances 2 --ram 200MB --against none --report";
    let more = Vec::from_iter(flags.split(' ').chain([text(&report), text(folder.path())]));
    assert_eq!(names(&runs("custom", &more)[0]["transactions"]).len(), 4);
    let page = fs::read_to_string(report).unwrap();
    assert!(page.contains("<svg") && page.contains("MODEL") && !page.contains("<b>read"));
}

#[test]
fn separate_instances_are_clusters_of_their_own() {
    let words = "lookups --scale 1 --instances 2 --ram 200MB --against none --topology";
    let data = |topology: &str| count(&try_bench(words, &[topology]).unwrap()["data_bytes"]);
    assert_eq!(
        (data("separate") as f64 / data("clones") as f64).round(),
        2.0
    );
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let (empty, only_comment) = (scripts(&[]), scripts(&[("a.sql", "-- none")]));
    let failing = scripts(&[("setup.sql", "SELECT 1"), ("a.sql", "SELECT 1 / 0")]);
    for (words, folder, cause) in [
        ("lookups --instances 11", None, "1..=10"),
        ("lookups --ram lots", None, "a multiple of the data"),
        (
            "lookups --scale 1 --ram 10MB",
            None,
            "is too little for 3 instances",
        ),
        ("lookups --set work_mem", None, "a name and a value"),
        ("lookups --report /nowhere/report.html", None, "/nowhere"),
        (
            "lookups --dsn host=/nowhere --ram 1x",
            None,
            "cannot be used with",
        ),
        (
            "lookups --dsn host=/nowhere",
            None,
            "cannot connect to dsn-1",
        ),
        ("custom /nowhere", None, "cannot list the folder"),
        ("custom", Some(&empty), "has nothing to run"),
        ("custom", Some(&only_comment), "a.sql has no statement"),
        ("custom --ram 200MB", Some(&failing), "division by zero"),
    ] {
        let more = Vec::from_iter(folder.map(|folder| text(folder.path())));
        let error = try_bench(words, &more).unwrap_err();
        assert!(error.contains(cause), "{words}: {error}");
    }
}

/// The ratios in the table's last column.
fn ratios(benchmark: &str, part: &str) -> Vec<f64> {
    let table = outcome(&mut mlcache(&["bench", benchmark, part, "--rounds", "1"])).unwrap();
    let ratio = |line: &str| line.split_whitespace().nth_back(1)?.parse().ok();
    table
        .lines()
        .filter(|line| line.ends_with(')'))
        .filter_map(ratio)
        .collect()
}

#[test]
fn the_wire_and_the_overhead_are_measured_against_a_peer_in_the_same_run() {
    for (benchmark, part, rows) in [("wire", "hit", 4), ("overhead", "scan", 3)] {
        let ratios = ratios(benchmark, part);
        assert_eq!((ratios.len(), ratios[0]), (rows, 1.0), "{part}");
        assert!(ratios.iter().all(|ratio| ratio.is_finite()), "{part}");
    }
}
