//! The tier may die at any time, and only speed may suffer.

use std::fs;
use std::process::Stdio;

use std::time::Duration;

use mlcache_sandbox::{Condition, Instance, Wire};
use mlcache_tests::{Sql, Tier, eventually};
use nix::sys::signal::Signal;
use postgres::Client;

const TABLE: &str =
    "CREATE TABLE t AS SELECT id, repeat('x', 500) FROM generate_series(1, 5000) id";

fn scan(db: &mut Client) {
    assert_eq!(db.int("SELECT sum(id) FROM t"), 5000 * 5001 / 2);
}

fn scan_until_served(db: &mut Client) {
    let before = db.stat_of("t", "server_hits");
    eventually("the tier serves the scan", || {
        scan(db);
        db.stat_of("t", "server_hits") > before + 100
    });
}

#[test]
fn pgbench_stays_right_while_the_daemons_are_killed_and_restarted() {
    let mut tier = Tier::new("64MB");
    let mut first = tier.instance(&[
        ("shared_buffers", "2MB"),
        ("autovacuum", "on"),
        ("mlcache.verify", "1"),
    ]);
    first
        .run_tool("pgbench", &["--initialize", "--scale=1"])
        .unwrap();
    let [second, third] = tier.clones(&mut first, ["second", "third"]);
    let instances = [first, second, third];
    let mut dbs = instances
        .each_ref()
        .map(|instance| instance.connect().unwrap());
    dbs.iter_mut()
        .for_each(|db| db.run("SELECT mlcache.survey()"));

    let mut loads = instances.each_ref().map(|instance| {
        let mut pgbench = instance.tool("pgbench");
        pgbench.args(["--client=2", "--time=600"]);
        pgbench
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    });
    let mut wait_for_more = |counter: &str| {
        let before = dbs.each_mut().map(|db| db.stat(counter));
        for (db, before) in dbs.iter_mut().zip(before) {
            eventually(counter, || db.stat(counter) > before + 300);
        }
    };
    wait_for_more("server_hits");
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        for daemon in [&mut tier.server, &mut tier.proxy] {
            daemon.stop(signal).unwrap();
            wait_for_more("disk_reads");
            daemon.restart().unwrap();
            wait_for_more("server_hits");
        }
    }
    for load in &mut loads {
        assert!(load.try_wait().unwrap().is_none(), "pgbench failed");
        load.kill().unwrap();
        load.wait().unwrap();
    }

    for (instance, db) in instances.iter().zip(&mut dbs) {
        let balances = "SELECT (SELECT sum(abalance) FROM pgbench_accounts) = total,
                               (SELECT sum(tbalance) FROM pgbench_tellers) = total,
                               (SELECT sum(bbalance) FROM pgbench_branches) = total, transactions > 500
                        FROM (SELECT sum(delta), count(*) FROM pgbench_history) h(total, transactions)";
        assert_eq!(db.text(balances), "t|t|t|t");
        let check = [
            "--install-missing",
            "--heapallindexed",
            "--parent-check",
            "postgres",
        ];
        assert_eq!(instance.run_tool("pg_amcheck", &check).unwrap(), "");
        println!(
            "{}",
            db.text("SELECT instance, server_hits, errors, mismatches FROM mlcache.stats")
        );
        assert_eq!(db.stat("mismatches"), 0);
    }
}

fn start_with_table(instance: &mut Instance) -> Client {
    instance.start().unwrap();
    let mut db = instance.connect().unwrap();
    db.run(&format!("CREATE EXTENSION mlcache_hints; {TABLE}"));
    db
}

#[test]
fn an_instance_starts_without_the_tier_and_finds_it_later() {
    let mut tier = Tier::new("16MB");
    tier.proxy.stop(Signal::SIGTERM).unwrap();
    tier.server.stop(Signal::SIGTERM).unwrap();
    let mut instance = tier.cluster(&[], &[]);
    let mut db = start_with_table(&mut instance);
    for daemon in [&mut tier.proxy, &mut tier.server] {
        (0..3).for_each(|_| scan(&mut db));
        // A tier that is known to be down is not even asked.
        let stats = "SELECT tier, errors, tier_time_ms, disk_reads > 900 FROM mlcache.stats";
        assert_eq!(db.text(stats), "down|0|0|t");
        assert_eq!(
            db.text("SELECT instance, share FROM mlcache.instances"),
            "first|NULL"
        );
        assert_eq!(db.int("SELECT count(*) FROM mlcache.partitions"), 0);
        daemon.restart().unwrap();
    }
    scan_until_served(&mut db);
    let log = instance.log();
    assert_eq!(log.matches("is down, so reads go to the files").count(), 1);
    assert_eq!(log.matches("using the tier at").count(), 1);
}

#[test]
fn a_frozen_daemon_costs_one_timeout_and_not_one_for_each_read() {
    let mut tier = Tier::new("16MB");
    let mut instance = tier.cluster(&[], &[("mlcache.timeout", "200ms")]);
    let mut db = start_with_table(&mut instance);
    for daemon in [&mut tier.server, &mut tier.proxy] {
        scan_until_served(&mut db);
        db.run("SELECT mlcache.reset_stats()");
        daemon.signal(Signal::SIGSTOP).unwrap();
        (0..3).for_each(|_| scan(&mut db));
        instance.wait_for_tier("down").unwrap();
        assert!((1..=2).contains(&db.stat("errors")));
        let why = "SELECT reason ~ 'in time|cannot reach', since > now() - interval '1min' FROM mlcache.link";
        assert_eq!(db.text(why), "t|t");
        daemon.signal(Signal::SIGCONT).unwrap();
    }
    scan_until_served(&mut db);
}

#[test]
fn a_slow_server_gets_fewer_reads_and_one_that_is_cut_off_is_down_and_logged_once() {
    let mut tier = Tier::new("16MB");
    let wire = Wire::to(tier.server.address()).unwrap();
    tier.proxy
        .set_flag("--server", wire.address())
        .set_flag("--timeout", "1500ms")
        .restart()
        .unwrap();
    let mut instance = tier.cluster(
        &[],
        &[("mlcache.timeout", "1s"), ("mlcache.read_ahead", "0")],
    );
    let mut db = start_with_table(&mut instance);
    scan_until_served(&mut db);
    db.run("SELECT mlcache.reset_stats()");
    wire.set(Condition::Slow(Duration::from_millis(60)));
    (0..6).for_each(|_| scan(&mut db));
    let link = "SELECT state, outages, read_share < 0.1, shed_reads > 1000 FROM mlcache.link";
    assert_eq!(db.text(link), "up|0|t|t");
    assert!(db.stat("errors") == 0 && db.stat("server_hits") < 80);
    wire.set(Condition::Sound);
    eventually("it gets all reads", || {
        db.text("SELECT read_share FROM mlcache.link") == "1"
    });

    let logged = instance.log().len();
    let count = |words: &str| instance.log()[logged..].matches(words).count();
    wire.set(Condition::Cut);
    eventually("the log says so", || {
        scan(&mut db);
        count("so reads go to the files") > 0
    });
    db.run("SELECT mlcache.reset_stats()");
    (0..5).for_each(|_| scan(&mut db));
    assert_eq!(db.stat("errors + server_hits"), 0);
    wire.set(Condition::Sound);
    scan_until_served(&mut db);
    assert_eq!([count("is down"), count("using the tier at")], [1, 1]);
    assert_eq!(
        db.text("SELECT outages, down_time_ms > 0 FROM mlcache.link"),
        "1|t"
    );
}

#[test]
fn many_scans_over_a_narrow_link_are_shed_and_the_server_stays_in_use() {
    let mut tier = Tier::new("16MB");
    let wire = Wire::to(tier.server.address()).unwrap();
    tier.proxy
        .set_flag("--server", wire.address())
        .set_flag("--timeout", "250ms")
        .restart()
        .unwrap();
    let mut instance = tier.cluster(
        &[],
        &[("shared_buffers", "4MB"), ("mlcache.timeout", "50ms")],
    );
    let mut db = start_with_table(&mut instance);
    db.run("INSERT INTO t SELECT 0, repeat('x', 500) FROM generate_series(1, 15000)");
    db.run("VACUUM t");
    (0..5).for_each(|_| scan_until_served(&mut db));
    // The wire pauses for each megabyte, so 24 windows of 32 pages take longer than the timeout.
    wire.set(Condition::Slow(Duration::from_millis(15)));
    let before = db.stat_of("t", "server_hits");
    std::thread::scope(|scope| {
        for mut client in [(); 24].map(|()| instance.connect().unwrap()) {
            scope.spawn(move || (0..5).for_each(|_| scan(&mut client)));
        }
    });
    assert_eq!(db.text("SELECT state, outages FROM mlcache.link"), "up|0");
    assert!(db.stat_of("t", "server_hits") > before && db.stat_of("t", "disk_reads") > 1000);
    assert!(
        !tier.proxy.log().contains("unavailable"),
        "{}",
        tier.proxy.log()
    );
}

#[test]
fn a_reload_moves_the_instance_to_another_socket_or_turns_the_tier_off() {
    let mut tier = Tier::new("16MB");
    let mut instance = tier.cluster(&[], &[("mlcache.proxy_socket", "")]);
    let mut db = start_with_table(&mut instance);
    assert_eq!(db.text("SELECT tier FROM mlcache.stats"), "off");
    tier.proxy.stop(Signal::SIGTERM).unwrap();

    db.run(&format!(
        "ALTER SYSTEM SET mlcache.proxy_socket = '{}'",
        tier.server.socket().display()
    ));
    db.run("SELECT pg_reload_conf()");
    scan_until_served(&mut db);

    db.run("ALTER SYSTEM SET mlcache.enabled = off");
    db.run("SELECT pg_reload_conf()");
    eventually("it is off", || {
        db.text("SELECT tier FROM mlcache.stats") == "off"
    });
    let before = db.stat_of("t", "server_hits");
    scan(&mut db);
    assert_eq!(db.stat_of("t", "server_hits"), before);
    instance.stop().unwrap();
}

#[test]
fn an_executable_that_could_write_unseen_keeps_the_tier_off() {
    let tier = Tier::new("16MB");
    // Renames an import that this configuration never calls.
    let postgres = tier.sandbox.private.bin.join("postgres");
    let mut image = fs::read(&postgres).unwrap();
    let name = image.windows(10).position(|bytes| bytes == b"\0closelog\0");
    image[name.unwrap()..][..7].copy_from_slice(b"\0creat\0");
    fs::write(&postgres, image).unwrap();

    let mut instance = tier.cluster(&[], &[]);
    let mut db = start_with_table(&mut instance);
    (0..3).for_each(|_| scan(&mut db));
    assert_eq!(db.text("SELECT tier, reads FROM mlcache.stats"), "off|0");
    assert!(
        db.error("SELECT mlcache.survey()")
            .contains("cannot intercept")
    );
    assert!(
        instance
            .log()
            .contains("the tier stays off: this postgres executable imports creat")
    );
}

#[test]
fn postgresql_starts_with_any_huge_page_size() {
    let tier = Tier::new("16MB");
    let mut instance = tier.instance(&[]);
    instance.stop().unwrap();
    if let Err(error) = instance.set(&[("huge_page_size", "2000kB")]).start() {
        // A build for older kernels refuses the setting itself.
        assert!(
            error.to_string().contains("must be 0 on this platform"),
            "{error}"
        );
        return;
    }
    assert_eq!(instance.connect().unwrap().stat("mismatches"), 0);
}
