//! `mlcache bench setups`, briefly and on little data. Nothing here depends on how fast it runs.
//! The tests whose names begin with `slow` need root and Docker, and `make test-slow` runs them.

use std::fs;
use std::process::Command;

use mlcache_tests::{mlcache, outcome};
use serde_json::{Value, json};
use tempfile::TempDir;

const BRIEFLY: &str =
    "--scale 0.1 --ram 10x --rounds 1 --warmup 1s --max-warmup 1s --duration 1s --json";

fn setups(words: &str) -> Command {
    let mut command = mlcache(&["bench", "setups"]);
    command.args(words.split(' '));
    command
}

#[track_caller]
fn comparisons(words: &str) -> Vec<Value> {
    let printed = outcome(setups(words).args(BRIEFLY.split(' '))).unwrap();
    printed
        .trim()
        .lines()
        .map(|line: &str| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// A saved result, with the throughputs of stock-25, stock-most and mlcache in three rounds.
fn saved(name: &str, title: &str, throughputs: [[f64; 3]; 3]) -> String {
    let round = |per_second: f64| {
        json!({
            "seconds": 10, "transactions": 1, "per_second": per_second, "p99_ms": 1, "cpu_ms_per_transaction": 1,
            "disk_reads_per_transaction": 1, "tier_hits_per_transaction": 1, "link_down_seconds": 0.5,
        })
    };
    let entry = |(contender, rounds): (&str, [f64; 3])| {
        json!({
            "contender": contender, "shared_buffers_bytes": 1 << 20, "warmup_seconds": 20, "is_warmup_level": true,
            "unmeasured_seconds": 20, "unmeasured_link_down_seconds": 0.5, "conditions_checked": 0,
            "rounds": rounds.map(round), "sorts": [],
        })
    };
    let entries = Vec::from_iter(
        ["stock-25", "stock-most", "mlcache"]
            .into_iter()
            .zip(throughputs)
            .map(entry),
    );
    let comparison = json!({
        "name": name, "title": title, "version": "0.2.0", "machine": "a machine", "driver": "builtin", "instances": 3,
        "clients_per_instance": 4, "data_bytes": 1, "ram_bytes": 1, "iops": 3000, "is_remote": false,
        "entries": entries, "notes": [],
    });
    format!("{comparison}\n")
}

#[test]
fn saved_results_make_one_table_and_a_plot_against_the_better_stock() {
    let folder = TempDir::new().unwrap();
    let first = saved("clones", "outdated", [[1.0; 3]; 3])
        + &saved("fits", "<script>", [[100.0; 3], [90.0; 3], [80.0; 3]]);
    let second = saved(
        "clones",
        "three clones",
        [
            [100.0, 100.0, 900.0],
            [200.0, 250.0, 200.0],
            [800.0, 500.0, 600.0],
        ],
    );
    for (name, text) in [
        ("a.json", first.as_str()),
        ("b.json", &second),
        ("wrong.json", "{}"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let table =
        outcome(setups("--plot plot.svg --from a.json b.json").current_dir(&folder)).unwrap();
    for expected in [
        "600 (500-800)",
        "3.00 (2.00-4.00)",
        "same shared_buffers: 6.00",
        "0.80",
        "96.0%",
    ] {
        assert!(table.contains(expected), "{expected} is not in:\n{table}");
    }
    let plot = fs::read_to_string(folder.path().join("plot.svg")).unwrap();
    assert_eq!(plot.matches("<rect").count(), 2);
    assert!(
        plot.contains(">3.00<") && plot.contains("&lt;script&gt;") && !plot.contains("outdated"),
        "{plot}"
    );

    let refused = outcome(setups("--from wrong.json").current_dir(&folder)).unwrap_err();
    assert!(
        refused.contains("wrong.json: it is not the output of"),
        "{refused}"
    );
}

#[test]
fn a_set_up_that_cannot_run_is_refused_with_the_cause() {
    for (words, cause) in [
        (
            "tpch --driver pgbench",
            "pgbench has no form of the workload of the set-up tpch",
        ),
        ("scans --driver sysbench", "sysbench has no form"),
        ("--scale 0", "expected a number from 0.01 to 100"),
        ("--max-warmup 1s", "--max-warmup is shorter than --warmup"),
    ] {
        let refused = outcome(&mut setups(words)).unwrap_err();
        assert!(refused.contains(cause), "{words}: {refused}");
    }
}

#[test]
#[ignore = "slow"]
fn slow_contenders_get_the_same_ram_on_one_host_or_several() {
    let all = comparisons(
        "hosts-delayed clones --contenders stock-25,mlcache --tier-set mlcache.os_cache=bypass --cold",
    );
    assert_eq!(
        [&all[0]["name"], &all[1]["name"]],
        ["clones", "hosts-delayed"]
    );
    for (comparison, hosts) in all.iter().zip([1.0, 3.0]) {
        let [stock, tier] = [0, 1].map(|place: usize| &comparison["entries"][place]);
        assert_eq!(stock["shared_buffers_bytes"], tier["shared_buffers_bytes"]);
        for entry in [stock, tier] {
            let ram = hosts * number(&entry["host_bytes"])
                + entry["cache_host_bytes"].as_f64().unwrap_or(0.0);
            assert!(
                (0.99..=1.0).contains(&(ram / number(&comparison["ram_bytes"]))),
                "{comparison}"
            );
            for figure in [
                "per_second",
                "cpu_ms_per_transaction",
                "disk_reads_per_transaction",
            ] {
                assert!(
                    number(&entry["rounds"][0][figure]) > 0.0,
                    "{figure} in {entry}"
                );
            }
        }
        assert!(
            comparison["notes"][0]
                .as_str()
                .unwrap()
                .contains("mlcache.os_cache=bypass")
        );
    }
    assert!(number(&all[1]["added_delay_ms"]) >= 0.2);
}

#[test]
#[ignore = "slow"]
fn slow_a_killed_server_a_sort_and_standbys_show_in_the_results() {
    let all = comparisons("down sort tpcc --contenders mlcache");
    let [down, sort, tpcc] = [0, 1, 2].map(|place: usize| &all[place]["entries"][0]);
    assert!(
        number(&down["rounds"][0]["link_down_seconds"]) > 0.5,
        "{down}"
    );
    let share = number(&sort["sorts"][0]["sort_bytes"]) / number(&all[1]["ram_bytes"]);
    assert!((0.28..0.42).contains(&share), "{share}");
    assert_eq!(tpcc["conditions_checked"], 33);
}

#[test]
#[ignore = "slow"]
fn slow_pgbench_drives_lookups_and_scans() {
    let all = comparisons("clones scans --driver pgbench --contenders mlcache");
    assert_eq!(all.len(), 2);
    for comparison in all {
        let round = &comparison["entries"][0]["rounds"][0];
        assert!(
            number(&round["per_second"]) > 0.0 && number(&round["p99_ms"]) > 0.0,
            "{round}"
        );
    }
}

#[test]
#[ignore = "slow"]
fn slow_the_demo_uses_containers_where_it_can() {
    let report = outcome(&mut mlcache(&["demo", "--quick"])).unwrap();
    assert!(
        report.contains("Docker enforced") && report.lines().count() <= 24,
        "{report}"
    );
}
