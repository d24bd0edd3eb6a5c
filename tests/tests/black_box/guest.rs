//! The extension shares PostgreSQL with its other processes, other extensions and its errors.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

const BLOCKS: i64 = 600;

fn scan_until_served(db: &mut Client) {
    let before = db.stat_of("t", "server_hits");
    eventually("the tier serves the scan", || {
        assert_eq!(db.int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
        db.stat_of("t", "server_hits") > before + BLOCKS
    });
    assert_eq!(db.stat("mismatches"), 0);
}

/// A limit on one backend's file sizes stands in for a full volume: a write is short, or fails.
#[test]
fn a_write_that_finds_no_room_gives_the_error_that_stock_gives() {
    let tier = Tier::new("64MB");
    let mut instance = tier.instance(&[("mlcache.verify", "1")]);
    create_table(&mut instance.connect().unwrap(), BLOCKS);
    let [stock, with_tier] = ["", "mlcache_hints"].map(|libraries| {
        instance.stop().unwrap();
        instance
            .set(&[("shared_preload_libraries", libraries)])
            .start()
            .unwrap();
        // Past the end of a WAL segment: between two blocks, and within one.
        [17 << 20, (17 << 20) + 4096].map(|limit| {
            let mut db = instance.connect().unwrap();
            db.run("DROP TABLE IF EXISTS big; CREATE TABLE big (pad text) WITH (fillfactor = 10)");
            let mut prlimit = tier.sandbox.postgres_command("prlimit");
            prlimit.args([
                format!("--fsize={limit}"),
                format!("--pid={}", db.int("SELECT pg_backend_pid()")),
            ]);
            assert!(prlimit.status().unwrap().success());
            db.run("INSERT INTO big SELECT repeat('x', 1000) FROM generate_series(1, 2000)");
            let error =
                db.error("INSERT INTO big SELECT repeat('y', 1000) FROM generate_series(1, 500)");
            (0..2).for_each(|_| {
                assert_eq!(
                    db.text("SELECT count(*), max(left(pad, 1)) FROM big"),
                    "2000|x"
                )
            });
            error.replace(&db.text("SELECT pg_relation_filepath('big')"), "FILE")
        })
    });
    assert!(
        stock[0].contains("could not extend file \"FILE\""),
        "{stock:?}"
    );
    assert_eq!(with_tier, stock);
    scan_until_served(&mut instance.connect().unwrap());
}

#[test]
fn a_reload_reaches_the_syslogger_the_postmaster_and_parallel_workers() {
    let tier = Tier::new("16MB");
    let mut instance = tier.instance(&[("mlcache.verify", "1")]);
    create_table(&mut instance.connect().unwrap(), BLOCKS);
    instance.stop().unwrap();
    fs::set_permissions(
        tier.sandbox.path().join("first.log"),
        Permissions::from_mode(0o666),
    )
    .unwrap();
    instance.set(&[
        ("logging_collector", "on"),
        ("log_directory", tier.sandbox.path().to_str().unwrap()),
        ("log_filename", "first.log"),
        ("max_parallel_workers_per_gather", "2"),
        ("parallel_setup_cost", "0"),
        ("seq_page_cost", "0"),
        ("min_parallel_table_scan_size", "0"),
        ("parallel_leader_participation", "off"),
    ]);
    instance.start().unwrap();
    let processes = || {
        let lasting = ["logger", "checkpointer", "mlcache sender"];
        Vec::from_iter(
            instance
                .children()
                .unwrap()
                .into_iter()
                .filter(|(_, title)| lasting.iter().any(|name| title.contains(name))),
        )
    };
    let (mut db, mut reloader) = (instance.connect().unwrap(), instance.connect().unwrap());
    assert!(
        db.text(&format!("EXPLAIN ANALYZE {SCAN}"))
            .contains("Workers Launched: 2")
    );
    scan_until_served(&mut db);
    let before = processes();
    for socket in [tier.server.socket(), tier.proxy.socket()].repeat(2) {
        reloader.run(&format!(
            "ALTER SYSTEM SET mlcache.proxy_socket = '{}'",
            socket.display()
        ));
        std::thread::scope(|scope| {
            let query = scope.spawn(|| scan_until_served(&mut db));
            while !query.is_finished() {
                reloader.run("SELECT pg_reload_conf(), pg_rotate_logfile(), pg_sleep(0.02)");
            }
        });
    }
    assert_eq!((before.len(), processes()), (3, before));
    let log = instance.log();
    assert!(
        log.contains("parameter \"mlcache.proxy_socket\" changed")
            && !log.contains("terminated by signal")
    );
}

#[test]
fn pg_stat_statements_and_auto_explain_work_before_and_after_it() {
    let tier = Tier::new("16MB");
    let mut instance = tier.instance(&[
        ("mlcache.verify", "1"),
        ("auto_explain.log_min_duration", "0"),
        ("auto_explain.log_analyze", "on"),
    ]);
    create_table(&mut instance.connect().unwrap(), BLOCKS);
    for libraries in [
        "pg_stat_statements, auto_explain, mlcache_hints",
        "mlcache_hints, auto_explain, pg_stat_statements",
    ] {
        instance.stop().unwrap();
        let logged = instance.log().len();
        instance
            .set(&[("shared_preload_libraries", libraries)])
            .start()
            .unwrap();
        let mut db = instance.connect().unwrap();
        db.run(
            "CREATE EXTENSION IF NOT EXISTS pg_stat_statements; SELECT pg_stat_statements_reset()",
        );
        scan_until_served(&mut db);
        assert!(
            db.int(&format!(
                "SELECT shared_blks_read FROM pg_stat_statements WHERE query = '{SCAN}'"
            )) > BLOCKS
        );
        assert!(instance.log()[logged..].contains("Seq Scan on t"));
        assert_eq!(
            db.text("SELECT pattern FROM mlcache.ranges WHERE relation = 't' AND range = 'heap'"),
            "loop"
        );
        assert!(
            db.text(&format!("EXPLAIN (ANALYZE, BUFFERS) {SCAN}"))
                .contains("Tier Hits")
        );
    }
}

#[test]
fn another_block_size_keeps_the_tier_off() {
    let tier = Tier::new("16MB");
    // Changes what the setting `block_size` says: its default, least and greatest value.
    let postgres = tier.sandbox.private.bin.join("postgres");
    let mut image = fs::read(&postgres).unwrap();
    let [old, new] = [8192_u32, 4096].map(|bytes| bytes.to_ne_bytes().repeat(3));
    for at in 0..image.len() - old.len() {
        if image[at..].starts_with(&old) {
            image[at..][..new.len()].copy_from_slice(&new);
        }
    }
    fs::write(&postgres, image).unwrap();

    let mut instance = tier.cluster(&[], &[]);
    instance.start().unwrap();
    let mut db = instance.connect().unwrap();
    db.run("CREATE EXTENSION mlcache_hints");
    create_table(&mut db, BLOCKS);
    assert_eq!(db.int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
    assert_eq!(db.text("SELECT tier, reads FROM mlcache.stats"), "off|0");
    assert!(
        instance
            .log()
            .contains("the tier stays off: this PostgreSQL has blocks of 4096 bytes")
    );
}

#[test]
fn explaining_runs_nothing() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 10);
    db.run("CREATE SEQUENCE s; PREPARE q (bigint) AS SELECT * FROM t WHERE id > $1");
    let explain = |query: &str| format!("SELECT count(*) FROM mlcache.explain($${query}$$)");
    for query in [
        "UPDATE t SET id = nextval('s')",
        "CREATE TABLE u AS SELECT nextval('s') FROM t",
        "EXECUTE q(-1)",
        "EXECUTE q('1'::int)",
    ] {
        assert!(db.int(&explain(query)) > 0, "{query}");
    }
    for query in [
        "EXECUTE q(nextval('s'))",
        "CREATE TABLE u AS EXECUTE q(nextval('s')::int)",
    ] {
        assert!(db.error(&explain(query)).contains("must be constants"));
    }
    assert_eq!(
        db.text("SELECT is_called, to_regclass('u') FROM s"),
        "f|NULL"
    );
}
