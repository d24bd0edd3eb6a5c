//! A scan asks the tier for many pages at once.

use mlcache_sandbox::Instance;
use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tampering, Tap, Tier, eventually};
use postgres::Client;

const BLOCKS: i64 = 1000;

/// The tier has all of `t`.
fn start() -> (Client, Instance, Tap, Tier) {
    let tier = Tier::new("32MB");
    let tap = Tap::new(&tier);
    let mut settings = vec![
        ("mlcache.proxy_socket", &*tap.socket),
        ("synchronize_seqscans", "off"),
    ];
    // An I/O worker asks only for the blocks of its call.
    settings.extend((tier.sandbox.system.major >= 18).then_some(("io_method", "sync")));
    let instance = tier.instance(&settings);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    eventually("a scan reads no file", || db.file_reads(SCAN) == 0);
    (db, instance, tap, tier)
}

#[test]
fn a_scan_takes_a_round_trip_for_many_pages_unless_that_is_turned_off() {
    let (db, _instance, tap, _tier) = &mut start();
    let mut round_trips = |setting: &str| {
        db.run(&format!("SET mlcache.read_ahead = '{setting}'"));
        let before = tap.answers();
        assert_eq!(db.file_reads(SCAN), 0);
        (tap.answers() - before) as i64
    };
    assert!(round_trips("256kB") < BLOCKS / 10);
    assert!(round_trips("0") > BLOCKS * 8 / 10);
}

#[test]
fn a_page_that_changes_after_it_was_fetched_ahead_is_not_served() {
    let (db, instance, ..) = &mut start();
    db.run("CREATE TABLE other AS SELECT * FROM t");
    let mut writer = instance.connect().unwrap();
    for stop in [200, 210, 220] {
        db.run(&format!(
            "BEGIN; DECLARE rows CURSOR FOR SELECT id FROM t; MOVE {stop} IN rows"
        ));
        // The next blocks change in place, and leave shared_buffers.
        writer.run(&format!(
            "UPDATE t SET pad = '{stop}' WHERE id BETWEEN {stop} + 1 AND {stop} + 9"
        ));
        writer.run("CHECKPOINT");
        writer.run("SELECT count(pad) FROM other WHERE ctid > '(0,0)' AND ctid < '(999,0)'");
        let before = db.stat("errors + mismatches");
        // The cursor would put the old pages back into shared_buffers, for everyone to see.
        db.run("MOVE 9 IN rows; COMMIT");
        let changed = format!(
            "SELECT count(*) FROM t WHERE id BETWEEN {stop} AND {stop} + 9 AND pad = '{stop}'"
        );
        assert_eq!(db.int(&changed), 9);
        assert_eq!(db.stat("errors + mismatches"), before);
        eventually("a scan reads no file", || db.file_reads(SCAN) == 0);
    }
}

#[test]
fn a_scan_that_pauses_or_stops_with_an_early_request_under_way_disturbs_nothing() {
    let (db, instance, tap, _tier) = &mut start();
    let mut writer = instance.connect().unwrap();
    db.run("CREATE TABLE other AS SELECT * FROM t");
    for _abandoned in 0..3 {
        assert_eq!(
            db.int("SELECT count(*) FROM (SELECT FROM t LIMIT 300) some_rows"),
            300
        );
    }
    db.run("BEGIN; DECLARE rows CURSOR FOR SELECT id FROM t; MOVE 300 IN rows");
    // These blocks are in the present window, and in the one that has been asked for.
    writer.run("UPDATE t SET pad = 'new' WHERE id BETWEEN 320 AND 380");
    writer.run("CHECKPOINT");
    writer.run("SELECT count(pad) FROM other WHERE ctid > '(0,0)' AND ctid < '(999,0)'");
    let answers = tap.answers();
    assert_eq!(db.int("SELECT length(pad) FROM t WHERE id = 900"), 1000);
    db.run("MOVE 80 IN rows; COMMIT");
    assert_eq!(
        db.int("SELECT count(*) FROM t WHERE id BETWEEN 320 AND 380 AND pad = 'new'"),
        61
    );
    assert!(tap.answers() > answers);
    assert_eq!(db.stat("errors + mismatches"), 0);
}

#[test]
fn a_corrupt_page_in_a_batch_is_read_from_the_file() {
    let (db, _instance, tap, _tier) = &mut start();
    let digest = "SELECT md5(string_agg(pad, '')) FROM t";
    let expected = db.text(digest);
    tap.tamper(Tampering::CorruptHits);
    let hits = db.stat("server_hits");
    assert_eq!(db.text(digest), expected);
    // Only the first page of each batch was damaged.
    assert!(db.stat("errors") > 10 && db.stat("server_hits") > hits + BLOCKS / 2);
}

#[test]
fn blocks_that_a_bitmap_scan_announces_share_a_round_trip() {
    let (db, _instance, tap, tier) = &mut start();
    // PostgreSQL 18 announces only blocks that it has pinned, and has too few buffers for that here.
    let announces = tier.sandbox.system.major < 18;
    db.run(
        "SET enable_seqscan = off; SET enable_indexscan = off; SET effective_io_concurrency = 16",
    );
    let every_tenth = "SELECT sum(length(pad)) FROM t WHERE id = ANY (array(SELECT generate_series(1, 1000, 10)))";
    eventually("the scan reads no file", || {
        db.run("SELECT sum((SELECT length(pad) FROM t WHERE id = key)) FROM generate_series(2, 1000, 4) key");
        let (answers, hits) = (tap.answers(), db.stat_of("t", "server_hits"));
        assert_eq!(db.int(every_tenth), 100_000);
        let hits = db.stat_of("t", "server_hits") - hits;
        hits > 90 && (!announces || tap.answers() - answers < 60)
    });
}
