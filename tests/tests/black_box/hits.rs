//! A hit is a file read that did not happen. The kernel counts those, and PostgreSQL its misses.

use mlcache_tests::table::{BLOCKS_PER_MB, SCAN, create_table, lookups, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

/// Of the misses in `shared_buffers`, the share that read no file.
fn served_share(db: &mut Client, sql: &str) -> f64 {
    let misses = "SELECT sum(pg_stat_get_xact_blocks_fetched(r) - pg_stat_get_xact_blocks_hit(r))
                  FROM unnest('{t,t_pkey}'::regclass[]) r";
    db.run("BEGIN");
    let before = db.int(misses);
    let file_reads = db.file_reads(sql);
    let misses = db.int(misses) - before;
    db.run("COMMIT");
    assert!(misses > 1000, "only {misses} misses");
    println!("{file_reads} file reads for {misses} misses");
    1.0 - file_reads as f64 / misses as f64
}

/// The best of a few rounds of lookups, once the tier is warm. On a busy machine the sender can fall
/// behind for a round, and then the pages that find its queue full are read from the file.
fn served_share_of_lookups(db: &mut Client, blocks: i64) -> f64 {
    db.run("SELECT setseed(0)");
    db.run(&lookups(blocks, 4 * blocks));
    (0..4)
        .map(|_| served_share(db, &lookups(blocks, 3 * blocks)))
        .fold(0.0, f64::max)
}

#[test]
fn a_surveyed_clone_is_served_what_another_scans() {
    let (tier, blocks) = (Tier::under("mc2", "32MB"), 16 * BLOCKS_PER_MB);
    let mut first = tier.instance(&[("shared_buffers", "4MB"), ("enable_indexonlyscan", "off")]);
    create_table(&mut first.connect().unwrap(), blocks);
    let [second] = tier.clones(&mut first, ["second"]);
    let (mut first, mut second) = (first.connect().unwrap(), second.connect().unwrap());
    (0..4).for_each(|_| first.run(SCAN));

    second.run("SET mlcache.enabled = off");
    second.run(SCAN);
    let without = second.file_reads(SCAN);
    second.run("RESET mlcache.enabled");
    assert!(second.int("SELECT mlcache.survey('t')") >= blocks);
    let with = second.file_reads(SCAN);
    println!("{without} file reads without the tier, {with} with it");
    assert!(without > blocks * 9 / 10 && with <= without / 10);

    assert_eq!(second.int(SCAN), blocks * (blocks + 1) / 2);
    eventually("the partition is shared", || {
        first.text("SELECT shared, clients, policy FROM mlcache.partitions WHERE relation = 't' AND range = 'heap'")
            == "t|2|lru"
    });
}

fn uniform_reads(policy: &str) -> f64 {
    let tier = Tier::under(policy, "16MB");
    let instance = tier.instance(&[("shared_buffers", "16MB")]);
    let (mut db, blocks) = (instance.connect().unwrap(), 32 * BLOCKS_PER_MB * 9 / 10);
    create_table(&mut db, blocks);
    served_share_of_lookups(&mut db, blocks)
}

#[test]
fn exclusive_levels_add_up_under_mc2_and_demote_but_not_under_lru() {
    let [plus, mc2, demote, lru] = ["mc2-plus", "mc2", "demote", "lru"].map(uniform_reads);
    assert!(
        plus >= 0.9 && mc2 >= 0.9 && demote >= 0.9 && lru < 0.6,
        "{plus} {mc2} {demote} {lru}"
    );
}

fn repeated_scan(policy: &str) -> f64 {
    let tier = Tier::under(policy, "16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 32 * BLOCKS_PER_MB);
    // At most 50MB a second. A scan that outruns the sender loses fills, and the rest can fit even `lru`.
    let scan = format!("{SCAN} WHERE id % 64 > 0 OR pg_sleep(0.01) IS NOT NULL");
    (0..3).for_each(|_| db.run(&scan));
    served_share(&mut db, &[scan.as_str(); 3].join(";"))
}

#[test]
fn a_loop_of_twice_the_server_hits_under_mc2_but_not_under_lru() {
    let [plus, mc2, lru] = ["mc2-plus", "mc2", "lru"].map(repeated_scan);
    assert!(
        plus >= 0.4 && mc2 >= 0.4 && lru < 0.02,
        "{plus} {mc2} {lru}"
    );
}

#[test]
fn every_policy_serves_a_table_that_fits() {
    for policy in mlcache_policy::PolicyName::ALL {
        let tier = Tier::under(policy.as_str(), "16MB");
        let instance = tier.instance(&[]);
        let mut db = instance.connect().unwrap();
        create_table(&mut db, 1200);
        // It keeps a scan to a ring, so only lookups bring a page whose write did not reach it.
        if policy == mlcache_policy::PolicyName::ClockPg {
            db.run(&lookups(1200, 12_000));
        }
        (0..3).for_each(|_| assert_eq!(db.int(SCAN), 1200 * 1201 / 2));
        assert!(served_share(&mut db, SCAN) >= 0.9, "{policy}");
    }
}

#[test]
fn a_proxy_with_memory_is_a_third_exclusive_level() {
    ["mc2", "mc2-plus"]
        .into_iter()
        .for_each(assert_three_levels_add_up);
}

fn assert_three_levels_add_up(server_policy: &str) {
    let tier = Tier::with_flags(
        &["--memory", "8MB", "--policy", server_policy],
        // The kernel would count a read of its memory as one of a file.
        &["--memory", "8MB", "--direct-reads", "off"],
    );
    let instance = tier.instance(&[("shared_buffers", "8MB")]);
    let (mut db, blocks) = (instance.connect().unwrap(), 24 * BLOCKS_PER_MB * 9 / 10);
    create_table(&mut db, blocks);
    let served = served_share_of_lookups(&mut db, blocks);
    assert!(served >= 0.9, "{served}");
    assert!(db.stat_of("t", "least(proxy_hits, server_hits)") > blocks);
}

#[test]
fn an_instance_can_use_the_server_without_a_proxy() {
    let tier = Tier::with_flags(&["--memory", "32MB", "--direct-reads", "off"], &[]);
    let socket = tier.server.socket().to_str().unwrap();
    let instance = tier.instance(&[("mlcache.proxy_socket", socket)]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 2000);
    (0..3).for_each(|_| db.run(SCAN));
    assert!(served_share(&mut db, SCAN) >= 0.9);
}

#[test]
fn the_os_cache_is_preferred_to_the_tier_while_it_has_the_page() {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 2000);
    (0..3).for_each(|_| db.run(SCAN));
    db.run("SET mlcache.os_cache = prefer");

    db.run("SELECT length(pg_read_binary_file(pg_relation_filepath('t'))), mlcache.reset_stats()");
    assert!(served_share(&mut db, SCAN) < 0.02);
    assert!(db.stat_of("t", "os_cache_hits") > 1800);

    // A memory file system has no pages to drop.
    let file_system = nix::sys::statfs::statfs(tier.sandbox.path()).unwrap();
    if file_system.filesystem_type() != nix::sys::statfs::TMPFS_MAGIC {
        instance.drop_os_cache().unwrap();
        assert!(served_share(&mut db, SCAN) >= 0.9);
    }
}

#[test]
fn while_the_os_cache_has_everything_writes_go_unhashed_and_still_invalidate() {
    let tier = Tier::new("64MB");
    let instance = tier.instance(&[("mlcache.os_cache", "prefer")]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 1000);
    db.run("SET mlcache.os_cache = bypass");
    scan_until_cached(&mut db);
    db.run("RESET mlcache.os_cache; CREATE TABLE new AS SELECT * FROM t WHERE false");
    eventually("new pages stay out of the tier", || {
        db.run("SELECT length(pg_read_binary_file(pg_relation_filepath('t')))");
        db.run(SCAN);
        db.run("TRUNCATE new; INSERT INTO new SELECT * FROM t; CHECKPOINT; SELECT pg_sleep(0.1)");
        db.stat_of("new", "fills + dropped") == 0
    });
    // Its pages are known, and the tier has them.
    db.run("UPDATE t SET id = -id; CHECKPOINT");
    db.run("SET mlcache.os_cache = bypass");
    assert_eq!(db.int(SCAN), -500_500);
    assert_eq!(db.int("SELECT sum(id) FROM new"), 500_500);
    assert_eq!(
        (db.stat_of("new", "server_hits"), db.stat("mismatches")),
        (0, 0)
    );
}
