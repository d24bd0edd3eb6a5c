//! `mlcache sim` as a user runs it.

use std::fs::{self, File};

use mlcache_tests::{mlcache, outcome, simulate};
use serde_json::json;
use tempfile::TempDir;

fn file(folder: &TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

/// Three passes over four blocks.
fn looping(folder: &TempDir, name: &str) -> String {
    file(folder, name, &"1\n2\n3\n4\n".repeat(3))
}

#[test]
fn json_has_the_counts_and_costs_of_the_requests_after_the_warm_up() {
    let folder = TempDir::new().unwrap();
    let trace = looping(&folder, "loop");
    let flags = [
        &trace,
        "--levels",
        "2,2",
        "--warmup",
        "4",
        "--policy",
        "demote,lru",
    ];
    let [demote, lru] = &simulate(&flags)[..] else {
        panic!("not two rows");
    };
    let expected = json!({
        "policy": "demote", "levels": [2, 2], "requests": 8, "hits": [0, 8], "demotes": [8],
        "aborted_demotes": [0], "misses": 0, "cost": 3200.0, "relative_cost": 3200.0 / 81600.0,
        "mean_response_us": 401.0, "fairness": null, "clients": [], "hinted": false,
    });
    assert_eq!(*demote, expected);
    assert_eq!((&lru["misses"], &lru["cost"]), (&json!(8), &json!(81600.0)));

    let prices = [
        "--costs",
        "2,10",
        "--demote-costs",
        "5",
        "--disk-cost",
        "100",
    ];
    let priced = simulate(&[&flags[..], &prices].concat());
    assert_eq!(
        [
            &priced[0]["mean_response_us"],
            &priced[1]["mean_response_us"]
        ],
        [17.0, 112.0]
    );
}

#[test]
fn levels_are_blocks_bytes_or_parts_of_the_data_and_can_be_swept() {
    let folder = TempDir::new().unwrap();
    let trace = looping(&folder, "loop");
    let levels = |flags: &[&str]| {
        let rows = simulate(&[&[&trace, "--policy", "lru"], flags].concat());
        json!(Vec::from_iter(rows.iter().map(|row| &row["levels"])))
    };
    assert_eq!(
        levels(&["--levels", "3,16kB,50%,1/4,0.75"]),
        json!([[3, 2, 2, 1, 3]])
    );
    assert_eq!(
        levels(&["--levels", "16kB", "--block-size", "4kB"]),
        json!([[4]])
    );
    assert_eq!(
        levels(&["--levels", "2,4", "--levels", "6", "--sweep", "0.5,1"]),
        json!([[1, 2], [2, 4], [3], [6]])
    );
    // A level takes memory for its blocks, not for its size.
    assert_eq!(
        levels(&["--levels", "15TB,15TB", "--policy", "mc2"])[1][0],
        15u64 << 27
    );
}

#[test]
fn clients_come_from_files_or_a_column_and_share_blocks_unless_told_not_to() {
    let folder = TempDir::new().unwrap();
    let [a, b] = ["a", "b"].map(|name| looping(&folder, name));
    let rows = (0..24).map(|n| format!("{},{}\n", ["a", "b"][n % 2], n / 2 % 4 + 1));
    let both = file(
        &folder,
        "both.csv",
        &format!("client,block\n{}", String::from_iter(rows)),
    );
    let run = |traces: &[&str]| {
        simulate(&[traces, &["--levels", "1,1", "--policy", "lru"]].concat()).remove(0)
    };

    for row in [run(&[&a, &b]), run(&[&both])] {
        assert_eq!(row["hits"], json!([0, 12]));
        // Alone, the second would miss as the first does.
        assert_eq!(
            [&row["clients"][0]["speedup"], &row["clients"][1]["speedup"]],
            [1.0, 10201.0 / 201.0]
        );
        assert!((row["fairness"].as_f64().unwrap() - 201.0 / 10201.0).abs() < 1e-9);
    }
    let apart = run(&[&a, &b, "--disjoint"]);
    assert_eq!(
        (&apart["misses"], &apart["fairness"]),
        (&json!(24), &json!(1.0))
    );
}

#[test]
fn alone_a_recorded_client_starts_with_all_that_the_server_had() {
    let folder = TempDir::new().unwrap();
    let hints = r#"{"hints":[]}"#;
    let recording = format!(
        "mlcache-trace 1\nserver lru 9\nhints 0 {hints}\nresident 0 0 1\nhints 1 {hints}\nresident 1 0 2\n\
         read 0 0 2 server\nread 1 0 1 server\nend 0\n"
    );
    for row in simulate(&[
        &file(&folder, "recording", &recording),
        "--policy",
        "lru,opt",
    ]) {
        assert_eq!(row["hits"], json!([2]));
        assert_eq!(
            [&row["clients"][0]["speedup"], &row["clients"][1]["speedup"]],
            [1.0; 2]
        );
    }
}

#[test]
fn the_report_is_one_page_with_the_bound_in_which_names_stay_text() {
    let folder = TempDir::new().unwrap();
    let trace = looping(&folder, "<script>\u{1b}.txt");
    let report = file(&folder, "report.html", "");
    let text = outcome(&mut mlcache(&[
        "sim", &trace, "--levels", "8,8", "--report", &report,
    ]))
    .unwrap();
    assert!(text.contains("no hints, so it runs as one range") && !text.contains(['\u{1b}']));
    assert!(
        !text.contains("bound") && text.matches("blocks (").count() == 2,
        "{text}"
    );
    let page = fs::read_to_string(report).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script") && !page.contains("http"));
    assert_eq!(page.matches("<title>bound at ").count(), 3 * 6);
}

#[test]
fn a_mistake_is_refused_with_its_cause() {
    let folder = TempDir::new().unwrap();
    let (trace, empty) = (looping(&folder, "loop"), file(&folder, "empty", "\n"));
    let bad = file(&folder, "bad", "1\n\n2\nthree\n");
    for (flags, cause) in [
        (
            &[&bad, "--levels", "1"][..],
            "bad: line 4: \"three\" is not a block number",
        ),
        (&[&empty, "--levels", "1"], "has no requests"),
        (&["/no/such", "--levels", "1"], "/no/such: No such file"),
        (&[&trace], "give the cache's levels"),
        (&[&trace, "--levels", "1.000"], "is not a size"),
        (&[&trace, "--levels", "99TB"], "over the limit"),
        (
            &[&trace, "--levels", "1", "--policy", "best"],
            "the policies are mc2-plus, mc2, ",
        ),
        (
            &[&trace, "--levels", "1", "--policy", "lru+arc"],
            "more levels than the 1",
        ),
        (
            &[&trace, "--levels", "1", "--warmup", "12"],
            "leaves none to count",
        ),
        (
            &[&trace, "--levels", "1", "--report", &trace],
            "it is one of the traces",
        ),
        (&["-", "--levels", "10%"], "can be read only once"),
        (
            &["--generate", "zipf", "--levels", "1"],
            "such as zipf:25000",
        ),
    ] {
        let mut command = mlcache(&["sim"]);
        let error = outcome(command.args(flags).stdin(File::open(&trace).unwrap())).unwrap_err();
        assert!(error.contains(cause), "{flags:?}: {error}");
    }
}
