//! Reads that are out of the ordinary: of a visibility map, of many blocks, or beside a backup.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use mlcache_tests::{Sql, Tampering, Tier, Transfers, catch_up, eventually, table};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use postgres::Client;

use super::{ROWS, Scene, create, play, read_from_tier};

#[test]
fn an_index_only_scan_sees_a_visibility_bit_that_changed_without_an_lsn() {
    play(|Scene { db, .. }| {
        create(db, "", 1);
        db.run("CREATE TABLE other AS SELECT repeat('x', 1000) FROM generate_series(1, 1000)");
        db.run(
            "CREATE EXTENSION pg_prewarm; SET enable_seqscan = off; SET enable_bitmapscan = off",
        );
        let (count, evict) = (
            "SELECT count(id) FROM t",
            "SELECT pg_prewarm('other') FROM generate_series(1, 4)",
        );
        for round in 0..3 {
            let rows = ROWS - round * ROWS / 4;
            db.run("VACUUM (FREEZE, INDEX_CLEANUP on) t");
            assert!(
                db.text(&format!("EXPLAIN {count}"))
                    .contains("Index Only Scan")
            );
            // All is visible, so the only page of the table that is read is its map.
            eventually("the tier serves the map", || {
                let before = db.stat_of("t", "server_hits");
                db.run(evict);
                assert_eq!(db.int(count), rows);
                db.stat_of("t", "server_hits") > before
            });
            db.run(&format!("DELETE FROM t WHERE id % 4 = {round}"));
            db.run(evict);
            assert_eq!(db.int(count), rows - ROWS / 4);
        }
    });
}

#[test]
fn every_pattern_of_hits_and_misses_is_read_right_also_across_a_segment_boundary() {
    const BLOCKS: i64 = 2048 + 16;
    const SEGMENT: i64 = 131_072;
    // The boundary is in the middle of a read.
    const BEFORE: i64 = BLOCKS - 13;
    play(
        |Scene {
             db,
             instance,
             tap,
             tier,
             ..
         }| {
            table::create_table(db, BLOCKS);
            db.run("ALTER TABLE t DROP CONSTRAINT t_pkey");
            let path = instance
                .data()
                .join(db.text("SELECT pg_relation_filepath('t')"));
            let has_checksums = db.text("SHOW data_checksums") == "on";
            instance.stop().unwrap();

            // The pages move to the end of the first segment, behind a hole, and into the second.
            let (pages, second) = (fs::read(&path).unwrap(), path.with_extension("1"));
            let (head, tail) = pages.split_at(BEFORE as usize * 8192);
            assert!(
                tier.sandbox
                    .postgres_command("cp")
                    .arg(&path)
                    .arg(&second)
                    .status()
                    .unwrap()
                    .success()
            );
            fs::write(&second, tail).unwrap();
            let first = File::create(&path).unwrap();
            first
                .write_all_at(head, (SEGMENT - BEFORE) as u64 * 8192)
                .unwrap();
            for change in ["--disable", "--enable"]
                .into_iter()
                .filter(|_| has_checksums)
            {
                instance
                    .run_tool(
                        "pg_checksums",
                        &[change, "--no-sync", instance.data().to_str().unwrap()],
                    )
                    .unwrap();
            }
            instance.set(&[("shared_buffers", "8MB"), ("max_connections", "5")]);
            if tier.sandbox.system.major >= 17 {
                instance.set(&[("io_combine_limit", "8")]);
            }
            instance.start().unwrap();
            *db = instance.connect().unwrap();

            let start = SEGMENT - BEFORE;
            let in_place = format!(
            "SET enable_seqscan = off;
             SELECT count(*) FROM t WHERE ctid >= '({start},0)' AND id = (ctid::text::point)[0] - {start} + 1"
        );
            let mut hits_in_scan = |verify: u32| {
                let before = db.stat_of("t", "server_hits");
                assert_eq!(
                    db.int(&format!("SET mlcache.verify = {verify}; {in_place}")),
                    BLOCKS
                );
                db.stat_of("t", "server_hits") - before
            };
            eventually("the tier has the table", || {
                hits_in_scan(1) > BLOCKS * 9 / 10
            });
            tap.tamper(Tampering::MissInEveryPattern);
            for verify in [0, 1] {
                let hits = hits_in_scan(verify);
                assert!((BLOCKS * 4 / 10..BLOCKS * 6 / 10).contains(&hits), "{hits}");
            }
        },
    );
}

#[test]
fn a_base_backup_and_surveys_race_with_writers() {
    play(|Scene { db, instance, .. }| {
        let transfers = Transfers::start(instance, 2);
        transfers.wait_for_more(200);
        let mut standby = thread::scope(|scope| {
            let backup = scope.spawn(|| instance.standby("copy").unwrap());
            while !backup.is_finished() {
                assert!(db.int("SELECT mlcache.survey('accounts')") > 0);
                Transfers::check(db);
            }
            backup.join().unwrap()
        });
        transfers.wait_for_more(200);
        assert_eq!(transfers.stop(), 0);
        Transfers::check(db);
        standby.start().unwrap();
        let mut copy = catch_up(db, &standby);
        let all = "SELECT sum(hashtext(id || ':' || balance)) FROM accounts";
        assert_eq!(copy.text(all), db.text(all));
        assert_eq!(copy.stat("mismatches"), 0);
    });
}

#[test]
fn writes_into_a_full_map_retire_their_old_versions() {
    play(|Scene { db, instance, .. }| {
        instance.stop().unwrap();
        instance
            .set(&[("mlcache.tracked_size", "1MB")])
            .start()
            .unwrap();
        *db = instance.connect().unwrap();
        create(db, "", 1);
        db.run("CREATE TABLE other AS SELECT repeat('x', 1000) FROM generate_series(1, 3000)");
        for version in 1..4 {
            read_from_tier(db, ROWS, version * ROWS);
            db.run("SELECT mlcache.survey('other'); UPDATE t SET version = version + 1");
        }
    });
}

#[test]
fn direct_io_and_each_io_method_serve_hits() {
    play(
        |Scene {
             db, instance, tier, ..
         }| {
            create(db, "", 1);
            let choices = [
                (15, "mlcache.os_cache", "bypass"),
                (18, "io_method", "sync"),
                (16, "debug_io_direct", "data"),
                (18, "io_method", "worker"),
            ];
            let known = choices
                .into_iter()
                .filter(|(since, ..)| tier.sandbox.system.major >= *since);
            for (version, (_, name, value)) in (2..).zip(known) {
                assert_eq!(db.stat("mismatches"), 0);
                instance.stop().unwrap();
                instance.set(&[(name, value)]).start().unwrap();
                *db = instance.connect().unwrap();
                db.run("UPDATE t SET version = version + 1");
                assert!(db.int("SELECT mlcache.survey('t')") > 0);
                read_from_tier(db, ROWS, version * ROWS);

                // A session's own setting also reaches whoever reads for it.
                let before = db.stat_of("t", "server_hits");
                db.run(
                    "BEGIN; SET LOCAL mlcache.enabled = off; ANALYZE t; SELECT sum(version) FROM t; COMMIT",
                );
                assert_eq!(db.stat_of("t", "server_hits"), before);
            }
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL 18, and a kernel that allows io_uring"]
fn io_uring_gets_hits_and_stays_asynchronous_without_the_tier() {
    play(|Scene { db, instance, .. }| {
        instance.stop().unwrap();
        instance.set(&[("io_method", "io_uring")]).start().unwrap();
        *db = instance.connect().unwrap();
        create(db, "", 1);
        let scan = "SELECT sum(version) FROM t";
        let bitmap_scan = format!(
            "BEGIN; SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off;
             {scan} WHERE id > 0; COMMIT"
        );
        for version in 1..4 {
            // The scans alone must teach the map and fill the tier.
            db.run("CHECKPOINT; SELECT mlcache.forget()");
            for query in [scan, &bitmap_scan] {
                eventually("the tier serves most of a scan", || {
                    let before = db.stat_of("t", "server_hits");
                    assert_eq!(db.int(query), version * ROWS);
                    db.stat_of("t", "server_hits") - before > ROWS / 50
                });
            }
            db.run("UPDATE t SET version = version + 1");
        }

        // The kernel does not count what it reads for a ring as this process's reads.
        db.run("SET mlcache.enabled = off");
        assert_eq!(db.int(scan), 4 * ROWS);
        let synchronous = db.file_reads(scan);
        assert!(synchronous < ROWS / 100, "{synchronous}");
    });
}

#[test]
#[ignore = "needs PostgreSQL 18, and a kernel that allows io_uring"]
fn io_uring_scans_that_read_the_volume_wake_a_dormant_instance() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[("io_method", "io_uring"), ("mlcache.os_cache", "auto")]);
    let db = &mut instance.connect().unwrap();
    table::create_table(db, 2000);
    let is_dormant = |db: &mut Client| db.text("SELECT is_dormant FROM mlcache.modes") == "t";
    eventually("the instance is dormant", || {
        db.run(table::SCAN);
        is_dormant(db)
    });
    let path = db.text("SELECT pg_relation_filepath('t')");
    let file = File::open(instance.data().join(path)).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    db.run(table::SCAN);
    assert!(!is_dormant(db));
}
