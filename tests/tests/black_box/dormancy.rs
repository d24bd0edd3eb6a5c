//! An instance that needs no tier does next to nothing, and still keeps its page map right.

use mlcache_sandbox::Signal;
use mlcache_tests::table::{SCAN, create_table, lookups, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

const BLOCKS: i64 = 1000;

fn until_dormant(db: &mut Client) {
    eventually("it is dormant", || {
        db.run(&lookups(BLOCKS, 500));
        db.text("SELECT is_dormant FROM mlcache.modes") == "t"
    });
}

#[test]
fn writes_of_a_dormant_instance_leave_no_stale_entry_whatever_made_it_dormant() {
    let mut tier = Tier::new("32MB");
    let instance = tier.instance(&[("mlcache.os_cache", "auto")]);
    let db = &mut instance.connect().unwrap();
    create_table(db, BLOCKS);
    for (letter, cause) in [('a', "in RAM"), ('b', "off"), ('c', "down")] {
        db.run("SET mlcache.os_cache = bypass; CHECKPOINT");
        scan_until_cached(db);
        // That leaves the pages in the tier and in the OS cache.
        db.run("SET mlcache.os_cache = auto; SET mlcache.enabled = off");
        db.run(SCAN);
        match cause {
            "off" => {}
            "down" => tier.proxy.stop(Signal::SIGKILL).map(drop).unwrap(),
            _ => db.run("RESET mlcache.enabled"),
        }
        if cause == "down" {
            instance.wait_for_tier("down").unwrap();
            db.run("RESET mlcache.enabled");
        }
        until_dormant(db);
        db.run(&format!("UPDATE t SET pad = '{letter}'; CHECKPOINT"));
        if cause == "down" {
            tier.proxy.restart().unwrap();
            instance.wait_for_tier("up").unwrap();
        }
        db.run("RESET mlcache.enabled; SET mlcache.os_cache = bypass");
        assert_eq!(
            db.int(&format!("SELECT count(*) FROM t WHERE pad = '{letter}'")),
            BLOCKS,
            "{cause}"
        );
        db.run("VACUUM t");
    }
    assert_eq!(db.stat("mismatches"), 0);
}

#[test]
fn a_dormant_instance_counts_its_reads_and_wakes_when_it_reads_the_volume() {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[("mlcache.os_cache", "auto")]);
    let db = &mut instance.connect().unwrap();
    create_table(db, BLOCKS);
    until_dormant(db);
    assert_eq!(db.text("SELECT os_cache FROM mlcache.modes"), "sufficient");
    assert_eq!(
        db.text(&format!("SELECT pattern FROM mlcache.explain('{SCAN}')")),
        "sequential"
    );
    let (reads, others) = (
        db.stat_of("t", "os_cache_hits"),
        "fills + demotes + server_hits",
    );
    let before = db.stat_of("t", others);
    db.run(SCAN);
    assert!(db.stat_of("t", "os_cache_hits") - reads > BLOCKS / 2);
    assert_eq!(db.stat_of("t", others), before);

    instance.drop_os_cache().unwrap();
    let before = db.stat_of("t", "disk_reads");
    db.run(&lookups(BLOCKS, 500));
    assert!(db.stat_of("t", "disk_reads") - before > 32);
    assert_eq!(db.text("SELECT is_dormant FROM mlcache.modes"), "f");
}

#[test]
fn a_chosen_os_cache_setting_is_never_dormant_under_a_tier_that_is_up() {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[("mlcache.os_cache", "auto")]);
    let db = &mut instance.connect().unwrap();
    create_table(db, BLOCKS);
    until_dormant(db);
    for (setting, shown) in [("prefer", "sufficient|f"), ("bypass", "bypassed|f")] {
        db.run(&format!("SET mlcache.os_cache = {setting}"));
        assert_eq!(
            db.text("SELECT os_cache, is_dormant FROM mlcache.modes"),
            shown
        );
    }
}
