//! Hits after a restart, a crash or a copy, without anyone asking.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mlcache_sandbox::{Instance, Signal};
use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

const BLOCKS: i64 = 1000;

fn warm(tier: &Tier) -> Instance {
    let instance = tier.instance(&[("fsync", "on"), ("mlcache.verify", "1")]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    (0..2).for_each(|_| {
        eventually("the tier has the table", || {
            hits_in_scan(&mut db) > BLOCKS * 8 / 10
        })
    });
    instance
}

fn hits_in_scan(db: &mut Client) -> i64 {
    let before = db.stat_of("t", "server_hits");
    assert_eq!(db.int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
    assert_eq!(db.stat("mismatches"), 0);
    db.stat_of("t", "server_hits") - before
}

fn start(instance: &mut Instance) -> Client {
    instance.start().unwrap();
    instance.wait_for_tier("up").unwrap();
    instance.connect().unwrap()
}

#[test]
fn the_first_query_after_a_clean_restart_hits_on_a_primary_and_on_a_standby() {
    let tier = Tier::new("32MB");
    let mut primary = warm(&tier);
    let mut standby = primary.standby("standby").unwrap();
    start(&mut standby).run("SELECT mlcache.survey('t')");
    for instance in [&mut standby, &mut primary] {
        let saved = instance.data().join("mlcache.map");
        instance.stop().unwrap();
        assert_eq!(
            saved.metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
        assert!(hits_in_scan(&mut start(instance)) > BLOCKS * 8 / 10);
        assert!(instance.log().contains("loaded the saved page map") && !saved.exists());
    }
}

#[test]
fn a_start_is_cold_after_an_immediate_stop_a_damaged_map_or_with_saving_off() {
    let tier = Tier::new("32MB");
    let mut instance = warm(&tier);
    let saved = instance.data().join("mlcache.map");
    instance.crash(Signal::SIGQUIT).unwrap();
    assert!(!saved.exists());
    assert_eq!(hits_in_scan(&mut start(&mut instance)), 0);

    instance.stop().unwrap();
    let mut bytes = fs::read(&saved).unwrap();
    let in_a_digest = bytes.len() - 70;
    bytes[in_a_digest] ^= 1;
    fs::write(&saved, bytes).unwrap();
    assert_eq!(
        hits_in_scan(&mut start(instance.set(&[("mlcache.save_map", "off")]))),
        0
    );
    assert!(
        instance
            .log()
            .contains("dropped the saved page map: it is damaged")
    );

    instance.stop().unwrap();
    assert_eq!(hits_in_scan(&mut start(&mut instance)), 0);
}

#[test]
fn the_background_survey_brings_hits_after_a_crash_and_in_a_new_replica() {
    for policy in ["mc2-plus", "lru"] {
        let tier = Tier::under(policy, "32MB");
        let mut primary = warm(&tier);
        let unused = "SET mlcache.enabled = off; CREATE TABLE unused AS SELECT repeat('x', 1000) FROM generate_series(1, 14000)";
        primary.connect().unwrap().run(unused);
        let mut standby = primary.standby("standby").unwrap();
        primary.crash(Signal::SIGQUIT).unwrap();
        for instance in [&mut primary, &mut standby] {
            let mut db = start(instance.unset("mlcache.survey_rate"));
            let mut pages = 0;
            eventually("the table has been surveyed", || {
                let log = instance.log();
                let counts = log.split("mlcache: surveyed ").skip(1);
                pages = counts
                    .map(|rest| rest.split(' ').next().unwrap().parse::<i64>().unwrap())
                    .sum();
                pages >= BLOCKS
            });
            assert!(
                pages < BLOCKS + 2000,
                "it read what the tier lacks: {pages}"
            );
            let hits = hits_in_scan(&mut db);
            assert!(hits > BLOCKS * 8 / 10, "{policy}: {hits} hits");
        }
    }
}

#[test]
fn the_workers_hold_up_neither_drop_database_nor_a_shutdown_and_die_with_the_postmaster() {
    let mut tier = Tier::new("32MB");
    let mut instance = warm(&tier);
    instance.crash(Signal::SIGQUIT).unwrap();
    // At this rate, the survey would outlast the test's patience.
    instance.set(&[("mlcache.survey_rate", "8kB"), ("mlcache.timeout", "200ms")]);
    for is_killed in [true, false] {
        let mut db = start(&mut instance);
        eventually("both workers run", || {
            instance
                .children()
                .unwrap()
                .iter()
                .filter(|(_, title)| title.contains("mlcache s"))
                .count()
                == 2
        });
        db.run("CREATE DATABASE doomed");
        tier.proxy.signal(Signal::SIGSTOP).unwrap();
        db.run("DROP DATABASE doomed");
        match is_killed {
            true => instance.crash(Signal::SIGKILL).unwrap(),
            false => instance.stop().unwrap(),
        }
        tier.proxy.signal(Signal::SIGCONT).unwrap();
    }
    assert!(!instance.log().contains("surveyed"));
}
