//! Instances that name the same pages hold different versions of them.

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Transfers, catch_up, eventually};
use postgres::Client;

use super::{ROWS, Scene, create, fill, play, read_from_tier};

fn start_standby(primary: &Instance) -> Instance {
    let mut standby = primary.standby("standby").unwrap();
    standby.set(&[
        ("hot_standby_feedback", "on"),
        ("max_standby_streaming_delay", "-1"),
    ]);
    standby.start().unwrap();
    standby
}

/// A standby's pages lack the command ids by which an open cursor tells what it may see.
#[test]
fn a_primary_rereads_in_mid_transaction_what_its_standby_has_cached() {
    play(|Scene { db, instance, .. }| {
        create(db, "", 1);
        let standby = start_standby(instance);
        db.run("BEGIN; UPDATE t SET version = 2; DECLARE old CURSOR FOR SELECT count(*), sum(version) FROM t");
        db.run("UPDATE t SET version = 3");
        let mut other = instance.connect().unwrap();
        other.run("CHECKPOINT");
        let mut replica = catch_up(&mut other, &standby);
        replica.run("CHECKPOINT");
        read_from_tier(&mut replica, ROWS, ROWS);

        let before = other.stat_of("t", "server_hits");
        eventually("the primary hits", || {
            assert_eq!(db.int("SELECT sum(version) FROM t"), 3 * ROWS);
            other.stat_of("t", "server_hits") > before + 100
        });
        assert_eq!(db.text("FETCH old"), format!("{ROWS}|{}", 2 * ROWS));
        db.run("COMMIT");
        read_from_tier(&mut catch_up(db, &standby), ROWS, 3 * ROWS);
    });
}

#[test]
fn a_paused_standby_a_promoted_one_and_a_clone_each_keep_their_own_versions() {
    play(
        |Scene {
             db, instance, tier, ..
         }| {
            create(db, "", 1);
            let [clone] = tier.clones(instance, ["clone"]);
            *db = instance.connect().unwrap();
            let standby = start_standby(instance);
            let (mut replica, mut cloned) = (catch_up(db, &standby), clone.connect().unwrap());
            let check = |expected: [(&mut Client, i64); 3]| {
                for (db, version) in expected {
                    db.run("CHECKPOINT");
                    read_from_tier(db, ROWS, version * ROWS);
                }
            };
            check([(db, 1), (&mut replica, 1), (&mut cloned, 1)]);

            replica.run("SELECT pg_wal_replay_pause()");
            eventually("replay is paused", || {
                replica.text("SELECT pg_get_wal_replay_pause_state()") == "paused"
            });
            db.run("UPDATE t SET version = 2");
            cloned.run("UPDATE t SET version = 3");
            check([(db, 2), (&mut replica, 1), (&mut cloned, 3)]);

            replica.run("SELECT pg_wal_replay_resume()");
            catch_up(db, &standby);
            assert_eq!(replica.text("SELECT pg_promote()"), "t");
            // Both now give the same names to different pages, at much the same LSNs.
            for (db, version) in [(&mut *db, 4), (&mut replica, 5)] {
                db.run("TRUNCATE t");
                fill(db, 1, version);
            }
            check([(db, 4), (&mut replica, 5), (&mut cloned, 3)]);
        },
    );
}

#[test]
fn a_standby_reads_pages_that_are_being_replayed() {
    play(|Scene { db, instance, .. }| {
        let standby = start_standby(instance);
        let transfers = Transfers::start(instance, 2);
        let mut replica = catch_up(db, &standby);
        eventually("the standby has hit during much replay", || {
            Transfers::check(&mut replica);
            transfers.done() > 1000 && replica.stat_of("accounts", "server_hits") > 2000
        });
        assert_eq!(transfers.stop(), 0);
        Transfers::check(&mut catch_up(db, &standby));
        assert_eq!(replica.stat("mismatches"), 0);
    });
}
