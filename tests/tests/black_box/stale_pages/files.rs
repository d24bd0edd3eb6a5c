//! A file is cut, rewritten or replaced, and its name or its inode comes back.

use mlcache_tests::{Sql, catch_up, eventually};
use postgres::Client;

use super::{ROWS, Scene, create, fill, play, read_from_tier};

#[test]
fn a_table_is_truncated_regrown_and_rewritten() {
    play(|Scene { db, .. }| {
        create(db, "", 1);
        read_from_tier(db, ROWS, ROWS);

        let size = db.int("SELECT pg_relation_size('t')");
        db.run("DELETE FROM t WHERE id > 1000");
        db.run("VACUUM t");
        assert!(db.int("SELECT pg_relation_size('t')") < size / 2);
        fill(db, 1001, 2);
        read_from_tier(db, ROWS, 2 * ROWS - 1000);

        db.run("TRUNCATE t");
        fill(db, 1, 3);
        read_from_tier(db, ROWS, 3 * ROWS);

        // In the transaction that made its file, a table is truncated in place.
        db.run("BEGIN; TRUNCATE t");
        fill(db, 1, 0);
        db.run("SELECT count(*) FROM t; SELECT count(*) FROM t; TRUNCATE t");
        fill(db, 1, 4);
        db.run("COMMIT");
        read_from_tier(db, ROWS, 4 * ROWS);

        db.run("CREATE TABLESPACE other LOCATION ''");
        let rewrites = [
            "VACUUM FULL t",
            "CLUSTER t USING t_pkey",
            "ALTER TABLE t SET TABLESPACE other",
            "ALTER TABLE t SET TABLESPACE pg_default",
        ];
        for (version, rewrite) in (5..).zip(rewrites) {
            db.run(&format!("UPDATE t SET version = {version}"));
            db.run(rewrite);
            db.run("CHECKPOINT");
            read_from_tier(db, ROWS, version * ROWS);
        }
    });
}

#[test]
fn each_kind_of_index_is_built_rebuilt_and_dropped() {
    let kinds = [
        ("btree (n)", "n BETWEEN 100 AND 19000"),
        (
            "hash (n)",
            "n = ANY (array(SELECT generate_series(1, 20000, 40)))",
        ),
        ("gist (p)", "p <@ box '(100,0),(19000,99)'"),
        ("spgist (p)", "p <@ box '(100,0),(19000,99)'"),
        (
            "gin (a)",
            "a && array(SELECT generate_series(1, 20000, 40))",
        ),
        (
            "brin (n) WITH (pages_per_range = 1)",
            "n BETWEEN 100 AND 19000",
        ),
    ];
    play(|Scene { db, .. }| {
        db.run(
            "CREATE TABLE u AS
             SELECT n, point(n, n % 97) AS p, ARRAY[n] AS a FROM generate_series(1, 20000) n",
        );
        for (kind, condition) in kinds {
            let query = format!("SELECT count(*), sum(n) FROM u WHERE {condition}");
            let agree = |db: &mut Client| {
                eventually(&format!("the tier serves {kind}"), || {
                    let before = db.stat_of("i", "server_hits");
                    db.run("SET enable_seqscan = off; SET enable_bitmapscan = on; SET enable_indexscan = on");
                    let through_index = db.text(&query);
                    db.run("SET enable_seqscan = on; SET enable_bitmapscan = off; SET enable_indexscan = off");
                    assert_eq!(through_index, db.text(&query), "{kind}");
                    db.stat_of("i", "server_hits") > before
                });
            };
            db.run(&format!("CREATE INDEX i ON u USING {kind}"));
            agree(db);
            db.run("UPDATE u SET n = n + 1, p = point(n + 1, 1), a = ARRAY[n + 1] WHERE n % 7 = 0");
            db.run("VACUUM u");
            agree(db);
            db.run("REINDEX INDEX i");
            agree(db);
            db.run("DROP INDEX i; CHECKPOINT");
        }
    });
}

#[test]
fn a_database_comes_back_under_its_oid_on_a_primary_and_its_standby() {
    play(|Scene { db, instance, .. }| {
        // The two templates have the same file names, and different rows.
        db.run("CREATE DATABASE version_1 STRATEGY file_copy");
        let mut template = instance.connect_to("version_1").unwrap();
        template.run("CREATE EXTENSION mlcache_hints");
        create(&mut template, "", 1);
        drop(template);
        db.run("CREATE DATABASE version_2 TEMPLATE version_1 STRATEGY file_copy");
        (instance.connect_to("version_2").unwrap()).run("UPDATE t SET version = 2");
        create(db, "", 0);
        let mut standby = instance.standby("standby").unwrap();
        standby.start().unwrap();
        standby.wait_for_tier("up").unwrap();
        db.run("CREATE TABLESPACE other LOCATION ''");

        let check = |db: &mut Client, version: i64| {
            catch_up(db, &standby);
            for node in [&*instance, &standby] {
                read_from_tier(&mut node.connect_to("d").unwrap(), ROWS, version * ROWS);
            }
        };
        // By evicting what is dirty, the session in the other database opens this one's files.
        let update = |db: &mut Client, version: i64| {
            (instance.connect_to("d").unwrap()).run(&format!("UPDATE t SET version = {version}"));
            read_from_tier(db, ROWS, 0);
        };
        for (version, strategy) in [
            (1, "file_copy"),
            (2, "file_copy"),
            (1, "wal_log"),
            (2, "wal_log"),
            (1, "file_copy"),
        ] {
            db.run("DROP DATABASE IF EXISTS d");
            db.run(&format!(
                "CREATE DATABASE d OID 50000 TEMPLATE version_{version} STRATEGY {strategy}"
            ));
            check(db, version);
            update(db, 9);
            check(db, 9);
        }
        for (version, tablespace) in [(3, "other"), (4, "pg_default")] {
            update(db, version);
            db.run(&format!("ALTER DATABASE d SET TABLESPACE {tablespace}"));
            check(db, version);
        }
        assert_eq!(standby.connect().unwrap().stat("mismatches"), 0);
    });
}

#[test]
fn a_crash_resets_an_unlogged_table() {
    play(|Scene { db, instance, .. }| {
        create(db, "UNLOGGED", 1);
        db.run("CHECKPOINT");
        read_from_tier(db, ROWS, ROWS);

        instance
            .kill_backend(db.int("SELECT pg_backend_pid()") as u32)
            .unwrap();
        *db = instance.connect().unwrap();
        instance.wait_for_tier("up").unwrap();
        assert_eq!(db.int("SELECT count(*) FROM t"), 0);
        assert_eq!(db.rows("SELECT * FROM t WHERE id = 7"), [""; 0]);
        fill(db, 1, 2);
        read_from_tier(db, ROWS, 2 * ROWS);
    });
}

#[test]
fn a_file_that_sql_overwrites_with_other_calls_is_forgotten() {
    play(|Scene { db, .. }| {
        create(db, "", 1);
        db.run("VACUUM FREEZE t");
        db.run("CHECKPOINT");
        let path = db.text("SELECT pg_relation_filepath('t')");
        let saved = db.int(&format!("SELECT lo_import('{path}')"));
        // Rows keep their places, so the index fits both versions.
        db.run("UPDATE t SET version = 2");
        db.run("CHECKPOINT");
        (0..2).for_each(|_| read_from_tier(db, ROWS, 2 * ROWS));
        db.run("CREATE EXTENSION pg_prewarm; CHECKPOINT");
        db.run("SELECT pg_prewarm('pg_proc') FROM generate_series(1, 10) AS evict_the_table");
        db.run(&format!("SELECT lo_export({saved}, './{path}')"));
        read_from_tier(db, ROWS, ROWS);

        // COPY empties the file through `fopen`, and the index still points into it.
        db.run("CHECKPOINT");
        db.run("SELECT pg_prewarm('pg_proc') FROM generate_series(1, 10) AS evict_the_table");
        let directory = db.text("SHOW data_directory");
        db.run(&format!("COPY (SELECT LIMIT 0) TO '{directory}/{path}'"));
        let lookup = "SET enable_seqscan = off; SELECT * FROM t WHERE id = 2000";
        assert!(db.error(lookup).contains("read only 0 of 8192 bytes"));
    });
}
