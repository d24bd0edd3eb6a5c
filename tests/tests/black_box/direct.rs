//! Reads that need no round trip: hits in the memory of a level on this host, and misses in a range that the
//! tier lacks.

use std::fs;

use mlcache_client::Connection;
use mlcache_protocol::InstanceId;
use mlcache_sandbox::{Instance, Signal};
use mlcache_tests::pages::soon;
use mlcache_tests::table::{SCAN, create_table, lookups, scan_until_cached};
use mlcache_tests::{Sql, Tap, Tier, catch_up, eventually};
use nix::unistd::Uid;

const BLOCKS: i64 = 1000;

fn on_server_socket(tier: &Tier) -> Instance {
    tier.instance(&[
        (
            "mlcache.proxy_socket",
            tier.server.socket().to_str().unwrap(),
        ),
        ("mlcache.verify", "1"),
    ])
}

/// The processes that have a level's memory mapped.
fn holders(instance: &Instance) -> usize {
    let maps = |id| fs::read_to_string(format!("/proc/{id}/maps")).unwrap_or_default();
    let children = instance.children().unwrap().into_iter();
    children
        .filter(|(id, _)| maps(*id).contains("memfd:mlcache"))
        .count()
}

#[test]
fn a_frozen_server_on_this_host_still_serves_and_later_hears_of_the_hits() {
    let mut tier = Tier::new("32MB");
    let instance = on_server_socket(&tier);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 200);
    scan_until_cached(&mut db);
    let heard = "SELECT sum(hits) FROM mlcache.partitions";
    let heard_before = db.int(heard);
    let before = db.stat_of("t", "server_hits");
    tier.server.signal(Signal::SIGSTOP).unwrap();
    // A page that the pool's index lacks is asked for, and that takes the link down.
    db.run("SET mlcache.timeout = '100ms'");
    assert_eq!(db.int(SCAN), 200 * 201 / 2);
    tier.server.signal(Signal::SIGCONT).unwrap();
    let hits = db.stat_of("t", "server_hits") - before;
    assert!(hits > 32, "{hits}");
    instance.wait_for_tier("up").unwrap();
    db.run("RESET mlcache.timeout");
    (0..20).for_each(|_| db.run(SCAN));
    let hits = db.stat_of("t", "server_hits") - before;
    eventually("the policy has heard", || {
        db.int(heard) - heard_before > hits * 8 / 10
    });
    assert_eq!(db.stat("mismatches"), 0);
}

#[test]
fn pages_that_are_replaced_under_readers_are_never_wrong() {
    for tier in [
        Tier::under("lru", "2MB"),
        Tier::with_flags(&["--memory", "2MB"], &["--memory", "2MB"]),
    ] {
        let instance = tier.instance(&[("mlcache.verify", "1")]);
        let mut db = instance.connect().unwrap();
        if !tier.proxy.log().contains("cache ready") {
            db.run(&format!(
                "ALTER SYSTEM SET mlcache.proxy_socket = '{}'",
                tier.server.socket().display()
            ));
            db.run("SELECT pg_reload_conf()");
        }
        create_table(&mut db, 600);
        std::thread::scope(|scope| {
            for mut reader in [(); 3].map(|()| instance.connect().unwrap()) {
                scope.spawn(move || assert_eq!(reader.int(&lookups(600, 5000)), 5000 * 1000));
            }
        });
        assert!(holders(&instance) > 0 && db.stat_of("t", "proxy_hits + server_hits") > 1000);
        assert_eq!(db.stat("errors + mismatches"), 0);
    }
}

#[test]
fn idle_processes_let_go_of_a_dead_servers_memory() {
    let mut tier = Tier::new("32MB");
    let primary = on_server_socket(&tier);
    let mut db = primary.connect().unwrap();
    create_table(&mut db, BLOCKS);
    let mut standby = primary.standby("standby").unwrap();
    standby.start().unwrap();
    standby.wait_for_tier("up").unwrap();
    db.run("UPDATE t SET pad = 'y'; UPDATE t SET pad = 'z'");
    let mut in_transaction = catch_up(&mut db, &standby);
    in_transaction.run(&format!("BEGIN; {SCAN}"));
    assert!(holders(&primary) > 0 && holders(&standby) > 1);
    tier.server.stop(Signal::SIGKILL).unwrap();
    eventually("nobody has it", || {
        holders(&primary) + holders(&standby) == 0
    });
    tier.server.restart().unwrap();
    scan_until_cached(&mut db);
    assert!(holders(&primary) > 0);
}

#[test]
fn the_memory_goes_only_to_whom_the_flag_names() {
    for (who, is_given) in [("owner", true), ("off", false)] {
        let flags = ["--memory", "16MB", "--direct-reads", who];
        let tier = Tier::with_flags(&flags, &flags);
        for daemon in [&tier.server, &tier.proxy] {
            let mut connection = Connection::unix(daemon.socket(), InstanceId(1)).unwrap();
            assert_eq!(connection.pool(soon()).unwrap().is_some(), is_given);
        }
        let mut remote = Connection::tcp(tier.server.address(), InstanceId(1), soon()).unwrap();
        assert!(remote.pool(soon()).unwrap().is_none());
        let instance = on_server_socket(&tier);
        let mut db = instance.connect().unwrap();
        create_table(&mut db, BLOCKS);
        scan_until_cached(&mut db);
        // Root's PostgreSQL runs as another user.
        assert_eq!(
            holders(&instance) > 0,
            is_given && !Uid::effective().is_root()
        );
    }
}

#[test]
fn a_range_that_the_tier_lacks_is_not_asked_for_until_it_has_some() {
    let tier = Tier::under("mc2", "1MB");
    let tap = Tap::new(&tier);
    let instance = tier.instance(&[
        ("mlcache.proxy_socket", &tap.socket),
        ("mlcache.read_ahead", "0"),
    ]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    db.run("CREATE TABLE other AS SELECT * FROM t; SELECT mlcache.set_hint('t', 'sequential')");
    eventually("a scan asks nothing", || {
        db.run("SELECT count(*) FROM other");
        let (answers, reads) = (tap.answers(), db.stat_of("t", "disk_reads"));
        db.run(SCAN);
        db.stat_of("t", "disk_reads") - reads > BLOCKS / 2 && tap.answers() - answers < 100
    });
    db.run("DROP TABLE other; SELECT mlcache.set_hint('t')");
    let before = db.stat_of("t", "server_hits");
    eventually("it hits", || {
        db.int(SCAN) > 0 && db.stat_of("t", "server_hits") > before + 50
    });
}

#[test]
fn a_server_on_a_socket_is_read_directly_behind_the_proxy_if_both_allow_it() {
    for (server_allows, proxy_allows) in [("owner", "all"), ("off", "all"), ("all", "off")] {
        let mut tier = Tier::with_flags(&["--direct-reads", server_allows], &[]);
        let socket = tier.server.socket().to_str().unwrap().to_owned();
        (tier
            .proxy
            .set_flag("--server", &socket)
            .set_flag("--direct-reads", proxy_allows))
        .restart()
        .unwrap();
        let instance = tier.instance(&[("mlcache.verify", "1")]);
        let mut db = instance.connect().unwrap();
        create_table(&mut db, 2 * BLOCKS);
        let is_direct = server_allows == "owner";
        for _ in 0..1 + usize::from(is_direct) {
            scan_until_cached(&mut db);
            assert_eq!(holders(&instance) > 0, is_direct);
            assert_eq!(
                db.text("SELECT is_direct FROM mlcache.link") == "t",
                is_direct
            );
            assert!(db.int("SELECT count(*) FROM mlcache.partitions WHERE relation = 't'") > 0);
            tier.server.restart().unwrap();
            eventually("the old memory is let go", || holders(&instance) == 0);
            instance.wait_for_tier("up").unwrap();
        }
        assert_eq!(db.stat("mismatches"), 0);
    }
}
