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
        assert_eq!(
            db.text("SELECT tier, errors BETWEEN 1 AND 2 FROM mlcache.stats"),
            "down|t"
        );
        daemon.signal(Signal::SIGCONT).unwrap();
    }
    scan_until_served(&mut db);
}

#[test]
fn a_server_that_is_cut_off_or_slower_than_the_disk_is_skipped_and_the_log_says_so_once() {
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
    let slow = Condition::Slow(Duration::from_millis(60));
    for (condition, cause, errors) in [
        (slow, "it is slower than the disk", 0..=1),
        (Condition::Cut, "", 1..=2),
    ] {
        scan_until_served(&mut db);
        db.run("SELECT mlcache.reset_stats()");
        let logged = instance.log().len();
        let count = |words: &str| instance.log()[logged..].matches(words).count();
        wire.set(condition);
        eventually("the log says so", || {
            scan(&mut db);
            count(&format!("so reads go to the files: {cause}")) > 0
        });
        (0..5).for_each(|_| scan(&mut db));
        assert!(errors.contains(&db.stat("errors")) && db.stat("server_hits") < 40);
        wire.set(Condition::Sound);
        scan_until_served(&mut db);
        assert_eq!([count("is down"), count("using the tier at")], [1, 1]);
    }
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
