//! Metrics, health, logs, `mlcache top` and wait events.

use std::collections::{BTreeMap, BTreeSet};

use mlcache_sandbox::{Process, Sandbox, Signal};
use mlcache_tests::table::{SCAN, create_table, lookups, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually, http_get, mlcache, outcome};
use serde_json::Value;

const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];
const AWKWARD_NAME: &str = "a\"b\\c";

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
}

/// Those that a query selects or groups by, or that its legend shows.
fn labels_used(query: &str, legend: &str) -> Vec<String> {
    let inside = |text: &str, open: &str, close: char| {
        Vec::from_iter(
            text.split(open)
                .skip(1)
                .map(|rest| rest.split(close).next().unwrap().to_owned()),
        )
    };
    let lists = [
        inside(query, "{", '}'),
        inside(query, "by (", ')'),
        inside(legend, "{{", '}'),
    ]
    .concat();
    let items = lists.iter().flat_map(|list| list.split(','));
    items
        .map(|item| words(item).next().unwrap().to_owned())
        .collect()
}

#[test]
fn the_dashboard_asks_only_for_metrics_and_labels_that_the_daemons_have() {
    let server = [
        &["--memory", "4MB", "--disk", "disk", "--disk-size", "32MB"],
        &METRICS[..],
    ]
    .concat();
    let tier = Tier::with_flags(&server, &METRICS);
    let instance = tier.instance(&[("mlcache.instance_name", AWKWARD_NAME)]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 400);
    scan_until_cached(&mut db);
    let scrape = || http_get(&tier.server, "/metrics").1 + &http_get(&tier.proxy, "/metrics").1;
    eventually("there is a prediction", || {
        db.run(SCAN);
        scrape().contains("mlcache_predicted_hit_ratio{")
    });
    eventually("the metric has the view's count", || {
        let ending = format!("source=\"server\"}} {}", db.stat("server_hits"));
        scrape()
            .lines()
            .any(|line| line.contains(r#"postgres="a\"b\\c""#) && line.ends_with(&ending))
    });

    let (text, mut offered) = (scrape(), BTreeMap::<&str, BTreeSet<&str>>::new());
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let labels = line.split("=\"").filter_map(|before| words(before).last());
        // Prometheus adds `instance`.
        offered
            .entry(words(line).next().unwrap())
            .or_default()
            .extend(labels.chain(["instance"]));
    }
    let dashboard: Value =
        serde_json::from_str(include_str!("../../../grafana/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let targets = Vec::from_iter(
        panels
            .iter()
            .flat_map(|panel| panel["targets"].as_array().unwrap()),
    );
    assert!(targets.len() > 10);
    for target in targets {
        let [query, legend] = ["expr", "legendFormat"].map(|key| target[key].as_str().unwrap());
        for query in query.split(" / ") {
            let name = words(query)
                .find(|word| word.starts_with("mlcache_"))
                .unwrap();
            let labels = offered
                .get(name)
                .unwrap_or_else(|| panic!("there is no {name}"));
            assert!(
                labels_used(query, legend)
                    .iter()
                    .all(|label| labels.contains(&**label)),
                "{query}"
            );
        }
    }

    let socket = tier.proxy.socket().to_str().unwrap();
    let screen = outcome(&mut mlcache(&[
        "top",
        "--socket",
        socket,
        "--interval",
        "100ms",
    ]))
    .unwrap();
    for part in [AWKWARD_NAME, "predicted hits by size", "disk: ", " main "] {
        assert!(screen.contains(part), "{screen}");
    }
}

#[test]
fn a_proxy_is_healthy_while_it_has_a_server() {
    let mut tier = Tier::with_flags(&[&["--memory", "1MB"], &METRICS[..]].concat(), &METRICS);
    assert_eq!(http_get(&tier.server, "/health"), (200, "ok\n".to_owned()));
    assert_eq!(
        (
            http_get(&tier.proxy, "/health").0,
            http_get(&tier.proxy, "/other").0
        ),
        (200, 404)
    );
    tier.server.stop(Signal::SIGKILL).unwrap();
    eventually("the proxy is unhealthy", || {
        http_get(&tier.proxy, "/health").0 == 503
    });
    tier.server.restart().unwrap();
    eventually("the proxy is healthy", || {
        http_get(&tier.proxy, "/health").0 == 200
    });
}

#[test]
fn logs_can_be_json_and_so_can_the_last_error() {
    let sandbox = Sandbox::new(None).unwrap();
    let server = |memory: &str| {
        let mut command = sandbox.command(sandbox.programs.program("mlcache-server").unwrap());
        command.args([
            "--listen",
            "127.0.0.1:0",
            "--log-format",
            "json",
            "--memory",
            memory,
        ]);
        command
    };
    let last = |log: &str| {
        log.lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .next_back()
            .unwrap()
    };
    let ready = |log: &str| (log.contains("cache ready") && log.ends_with('\n')).then(|| last(log));
    let (_process, line) = Process::start(
        server("1MB"),
        &sandbox.path().join("log"),
        Signal::SIGKILL,
        ready,
    )
    .unwrap();
    assert_eq!(
        (&line["level"], &line["policy"]),
        (&"INFO".into(), &"mc2-plus".into())
    );
    let line = last(&outcome(&mut server("1kB")).unwrap_err());
    assert!(line["level"] == "ERROR" && line["message"].as_str().unwrap().contains("--memory"));
}

#[test]
fn a_wait_on_the_tier_shows_in_pg_stat_activity() {
    let mut tier = Tier::new("16MB");
    let instance = tier.instance(&[("mlcache.timeout", "10s")]);
    let (mut db, mut watcher) = (instance.connect().unwrap(), instance.connect().unwrap());
    create_table(&mut db, 500);
    scan_until_cached(&mut db);
    watcher.run("SET mlcache.enabled = off");
    let id = db.int("SELECT pg_backend_pid()");
    let event =
        format!("SELECT wait_event_type, wait_event FROM pg_stat_activity WHERE pid = {id}");
    let expected = if tier.sandbox.system.major >= 17 {
        "Extension|MlcacheRead"
    } else {
        "Extension|Extension"
    };
    // An I/O worker would wait in the place of a scan. Both sessions load their catalogs first, for the same reason.
    let lookups = lookups(500, 500);
    db.run(&lookups);
    watcher.text(&event);
    // The sender may notice the frozen proxy first, and then no backend waits.
    eventually("the backend is seen to wait", || {
        instance.wait_for_tier("up").unwrap();
        tier.proxy.signal(Signal::SIGSTOP).unwrap();
        std::thread::scope(|scope| {
            let (query, mut is_seen) = (scope.spawn(|| db.run(&lookups)), false);
            eventually("it waits or is done", || {
                is_seen = watcher.text(&event) == expected;
                is_seen || query.is_finished()
            });
            tier.proxy.signal(Signal::SIGCONT).unwrap();
            is_seen
        })
    });
    eventually("it waits for its client again", || {
        watcher.text(&event) == "Client|ClientRead"
    });
}
