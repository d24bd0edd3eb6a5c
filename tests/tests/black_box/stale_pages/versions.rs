//! The tier holds an old version of a page, or a wrong one.

use std::fs::File;
use std::os::unix::fs::FileExt;

use mlcache_tests::{Sql, Tampering, eventually};

use super::{ROWS, Scene, create, play, play_under, read, read_from_tier};

#[test]
fn a_demotion_that_arrives_after_the_next_write_is_not_served() {
    play(|Scene { db, tap, .. }| {
        tap.tamper(Tampering::DelayPages);
        create(db, "", 1);
        eventually("version 1 is on its way", || {
            read(db, ROWS, ROWS);
            tap.delayed_pages() > 400
        });
        let version_1 = tap.take_delayed();
        db.run("UPDATE t SET version = 2");
        db.run("CHECKPOINT");
        let before = tap.deliver(&[]);
        assert!(
            tap.deliver(&version_1) > before + 100,
            "the server takes it"
        );
        read(db, ROWS, 2 * ROWS);

        tap.tamper(Tampering::None);
        read_from_tier(db, ROWS, 2 * ROWS);
    });
}

#[test]
fn a_cached_page_whose_next_version_is_refused_is_not_served() {
    play_under("mc2", |Scene { db, .. }| {
        create(db, "", 1);
        read_from_tier(db, ROWS, ROWS);
        // The policy takes nothing of a sequential range.
        db.run("SELECT mlcache.set_hint('t', 'sequential')");
        eventually("the server knows that", || {
            db.text("SELECT policy FROM mlcache.partitions WHERE relation = 't' AND range = 'heap'")
                == "mru"
        });
        db.run("UPDATE t SET version = 2");
        db.run("CHECKPOINT");
        let before = db.stat_of("t", "server_hits");
        (0..3).for_each(|_| read(db, ROWS, 2 * ROWS));
        assert_eq!(db.stat_of("t", "server_hits"), before);

        db.run("SELECT mlcache.set_hint('t')");
        read_from_tier(db, ROWS, 2 * ROWS);
    });
}

#[test]
fn a_write_with_the_tier_turned_off_still_retires_the_old_version() {
    play(|Scene { db, .. }| {
        create(db, "", 1);
        read_from_tier(db, ROWS, ROWS);
        db.run("SET mlcache.enabled = off; UPDATE t SET version = 2; RESET mlcache.enabled");
        read_from_tier(db, ROWS, 2 * ROWS);
    });
}

#[test]
fn wrong_bytes_from_the_tier_are_an_error_and_a_miss() {
    play(|Scene { db, tap, .. }| {
        create(db, "", 1);
        read_from_tier(db, ROWS, ROWS);
        tap.tamper(Tampering::CorruptHits);
        db.run("SET mlcache.verify = 0; SET mlcache.read_ahead = 0; SELECT mlcache.reset_stats()");
        read(db, ROWS, ROWS);
        assert_eq!(db.stat_of("t", "server_hits"), 0);
        assert!(db.stat_of("t", "errors") > 0);
        tap.tamper(Tampering::None);
        read_from_tier(db, ROWS, ROWS);
    });
}

#[test]
fn a_hit_that_is_not_compared_passes_the_checksum() {
    play(|Scene { db, .. }| {
        db.run("SET mlcache.verify = 0");
        create(db, "", 1);
        read_from_tier(db, ROWS, ROWS);
    });
}

/// Changes free space in a block, behind PostgreSQL's back.
fn scribble(Scene { db, instance, .. }: &mut Scene, byte: u8) {
    db.run("CHECKPOINT; SET ignore_checksum_failure = on");
    let path = instance
        .data()
        .join(db.text("SELECT pg_relation_filepath('t')"));
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(&[byte], 5 * 8192 + 1000).unwrap();
}

#[test]
fn a_file_changed_from_outside_is_a_mismatch_unless_it_is_forgotten() {
    play(|scene| {
        create(&mut scene.db, "", 1);
        scene.db.run("VACUUM FREEZE t");
        for (byte, forget) in [
            (1, "SELECT mlcache.forget('t')"),
            (2, "SELECT mlcache.forget()"),
        ] {
            (0..3).for_each(|_| read_from_tier(&mut scene.db, ROWS, ROWS));
            scribble(scene, byte);
            scene.db.run(forget);
        }
        (0..3).for_each(|_| read_from_tier(&mut scene.db, ROWS, ROWS));
        scribble(scene, 3);
        scene.scribbles = 1;
        let Scene { db, instance, .. } = scene;
        read(db, ROWS, ROWS);
        assert_eq!(db.stat_of("t", "mismatches"), 1);
        eventually("it is logged", || {
            instance
                .log()
                .contains("differed from the page map, and the file was used: block 5 ")
        });
        db.run("SELECT mlcache.reset_stats()");
        read_from_tier(db, ROWS, ROWS);
    });
}
