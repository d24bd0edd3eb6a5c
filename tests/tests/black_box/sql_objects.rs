//! The views, functions and settings, as their users and abusers meet them.

use mlcache_tests::{Sql, Tier, eventually};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, pad text);
                     INSERT INTO t SELECT id, repeat('x', 500) FROM generate_series(1, 5000) id";
const VIEWS: [&str; 5] = ["stats", "instances", "relations", "ranges", "partitions"];
const CHANGES: [&str; 6] = [
    "survey()",
    "survey('t')",
    "forget()",
    "forget('t')",
    "set_hint('t')",
    "reset_stats()",
];

#[test]
fn the_counters_agree_with_postgresql_and_reach_every_instance() {
    let tier = Tier::under("mc2", "16MB");
    let mut first = tier.instance(&[]);
    first.connect().unwrap().run(TABLE);
    let [second] = tier.clones(&mut first, ["second"]);
    let (mut db, mut other) = (first.connect().unwrap(), second.connect().unwrap());

    db.run("BEGIN");
    (0..5).for_each(|_| db.run("SELECT count(pad) FROM t; SELECT pad FROM t WHERE id = 7"));
    let own = "SELECT pg_stat_get_xact_blocks_hit('t'::regclass), pg_stat_get_xact_blocks_fetched('t'::regclass)";
    let ours =
        "SELECT buffer_hits, buffer_hits + reads FROM mlcache.relations WHERE relation = 't'";
    assert_eq!(db.text(ours), db.text(own));
    db.run("COMMIT");
    assert!(db.stat("buffer_hits") > db.stat_of("t", "buffer_hits"));
    assert_eq!(
        db.stat("reads - os_cache_hits - proxy_hits - server_hits - disk_reads"),
        0
    );

    let hits = db.stat_of("t", "server_hits");
    assert!(hits > 0);
    let seen = format!(
        "SELECT instance, is_local, server_hits >= {hits}, round(share::numeric, 1) FROM mlcache.instances"
    );
    eventually("the other instance sees it", || {
        other.rows(&seen) == ["first|f|t|0.5", "second|t|f|0.5"]
    });
    let partition = "SELECT blocks > 100, hits > 0 FROM mlcache.partitions WHERE relation = 't' AND range = 'heap'";
    assert_eq!(other.text(partition), "t|t");

    db.run("SELECT mlcache.reset_stats()");
    assert_eq!(db.stat_of("t", "reads + buffer_hits"), 0);
    assert!(db.stat("reads") < 100);
}

#[test]
fn a_survey_covers_partitions_toast_and_indexes() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    db.run(
        "CREATE TABLE p (id int PRIMARY KEY, doc text) PARTITION BY LIST (id);
         CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO p SELECT 1, string_agg(md5(g::text), '') FROM generate_series(1, 2000) g;
         CREATE TEMP TABLE scratch AS SELECT 1; CREATE VIEW v AS SELECT 1",
    );
    db.run("VACUUM p");
    db.run("CHECKPOINT");
    let blocks = db.int("SELECT pg_total_relation_size('p1') / 8192");
    assert_eq!(db.int("SELECT mlcache.survey('p')"), blocks);
    assert_eq!(
        db.text("SELECT mlcache.survey('scratch'), mlcache.survey('v')"),
        "0|0"
    );
    assert!(db.int("SELECT mlcache.survey()") > blocks + 500);
}

#[test]
fn monitors_read_and_only_superusers_or_grantees_change() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    db.run(&format!(
        "{TABLE}; CREATE ROLE nobody; CREATE ROLE monitor IN ROLE pg_monitor"
    ));
    for view in VIEWS {
        let query = format!("SELECT * FROM mlcache.{view}");
        db.run("SET ROLE monitor");
        db.run(&query);
        db.run("SET ROLE nobody");
        assert!(db.error(&query).starts_with("42501"), "{view}");
    }
    let explain = "SELECT relation FROM mlcache.explain('SELECT * FROM t')";
    assert!(db.error(explain).contains("permission denied for table t"));
    assert!(db.error("SET mlcache.verify = 0").starts_with("42501"));
    db.run("SET ROLE monitor");
    for change in CHANGES {
        assert!(
            db.error(&format!("SELECT mlcache.{change}"))
                .starts_with("42501"),
            "{change}"
        );
    }
    db.run("RESET ROLE; GRANT SELECT ON t TO nobody; GRANT EXECUTE ON FUNCTION mlcache.survey(regclass) TO nobody");
    db.run("SET ROLE nobody");
    assert_eq!(db.text(explain), "t");
    assert!(db.int("SELECT mlcache.survey('t')") > 0);
    db.run("RESET ROLE; DROP EXTENSION mlcache_hints; CREATE EXTENSION mlcache_hints");
}

#[test]
fn a_bad_argument_or_setting_is_named_with_its_accepted_form() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    db.run(&format!("{TABLE}; CREATE VIEW v AS SELECT 1"));
    for (call, complaint) in [
        ("explain(NULL)", "query must not be null"),
        ("explain('')", "exactly one statement"),
        ("explain('SELECT 1; DROP TABLE t')", "exactly one statement"),
        ("explain('DROP TABLE t')", "exactly one statement"),
        ("explain('ANALYZE DELETE FROM t')", "syntax error"),
        (
            "explain('SELECT * FROM missing')",
            "\"missing\" does not exist",
        ),
        ("survey(NULL)", "relation must not be null"),
        ("survey(1)", "no relation with OID 1"),
        ("forget(NULL)", "relation must not be null"),
        ("set_hint(NULL)", "relation must not be null"),
        ("set_hint(1)", "relation with OID 1"),
        ("set_hint('v')", "no files of its own"),
        ("set_hint('t', NULL)", "pattern must not be null"),
        (
            "set_hint('t', 'hot')",
            "not one of auto, sequential, loop, random and skewed",
        ),
        ("set_hint('t', 'skewed', '{80}')", "pairs of percentages"),
        ("set_hint('t', 'skewed', '{80,NULL}')", "must not be null"),
        (
            "set_hint('t', 'skewed', '{{80,20},{30,5}}')",
            "neither may exceed 100%",
        ),
        (
            "set_hint('t', weight => 'NaN')",
            "weight NaN is not between 0 and",
        ),
    ] {
        let error = db.error(&format!("SELECT * FROM mlcache.{call}"));
        assert!(error.contains(complaint), "{call}: {error}");
    }
    assert_eq!(db.int("SELECT count(*) FROM t"), 5000);
    for (setting, value, complaint) in [
        ("os_cache", "never", "prefer, bypass"),
        ("verify", "2", "(0 .. 1)"),
        ("timeout", "5 fortnights", "\"ms\", \"s\""),
        ("tracked_size", "1kB", "outside the valid range"),
        ("proxy_socket", "proxy.sock", "absolute path"),
        ("instance_name", &"x".repeat(256), "at most 255 bytes"),
        ("tiemout", "1s", "configuration parameter"),
    ] {
        let error = db.error(&format!("ALTER SYSTEM SET mlcache.{setting} = '{value}'"));
        assert!(
            error.contains(setting) && error.contains(complaint),
            "{error}"
        );
    }
}

#[test]
fn a_schema_that_another_role_can_write_to_is_refused() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    db.run("DROP EXTENSION mlcache_hints; CREATE ROLE other");
    for opening in [
        "ALTER SCHEMA mlcache OWNER TO other",
        "GRANT CREATE ON SCHEMA mlcache TO other",
        "GRANT CREATE ON SCHEMA mlcache TO PUBLIC",
    ] {
        let error = db.error(&format!("{opening}; CREATE EXTENSION mlcache_hints"));
        assert!(
            error.contains("not a superuser owns schema mlcache"),
            "{error}"
        );
    }
}

#[test]
fn an_error_passes_through_the_hooks_unchanged() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    // Pruning calls the function while the executor starts.
    db.run(
        "CREATE TABLE p (id int) PARTITION BY LIST (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
         CREATE FUNCTION fails(int) RETURNS int STABLE LANGUAGE plpgsql
             AS $$BEGIN RAISE 'mine' USING ERRCODE = 'AB123'; END$$;
         SET plan_cache_mode = force_generic_plan;
         PREPARE q(int) AS SELECT * FROM p WHERE id = fails($1)",
    );
    assert_eq!(db.error("EXECUTE q(1)"), "AB123 ERROR: mine");
}

#[test]
fn without_preloading_every_object_says_what_to_do() {
    let tier = Tier::new("16MB");
    let mut instance = tier.cluster(&[], &[("shared_preload_libraries", "")]);
    instance.start().unwrap();
    let mut db = instance.connect().unwrap();
    db.run(&format!("CREATE EXTENSION mlcache_hints; {TABLE}"));
    for object in VIEWS.iter().chain(&CHANGES).chain(&["explain('SELECT 1')"]) {
        let error = db.error(&format!("SELECT * FROM mlcache.{object}"));
        assert!(
            error.contains("Add mlcache_hints to shared_preload_libraries"),
            "{object}: {error}"
        );
    }
}

#[test]
fn names_stay_text_in_every_encoding() {
    let (tier, name) = (Tier::new("16MB"), "café '\"<b>\n");
    let instance = tier.instance(&[("mlcache.instance_name", name)]);
    let mut db = instance.connect().unwrap();
    assert_eq!(db.text("SELECT instance FROM mlcache.instances"), name);
    for (encoding, table, shown) in [
        ("LATIN1", "\"é;\"", name),
        ("KOI8R", "\"ж;\"", "caf\\u{e9} '\"<b>\n"),
    ] {
        db.run(&format!(
            "CREATE DATABASE \"{encoding}\" ENCODING {encoding} TEMPLATE template0"
        ));
        let mut db = instance.connect_to(encoding).unwrap();
        db.run(&format!(
            "CREATE EXTENSION mlcache_hints; CREATE TABLE {table} AS SELECT 1; TABLE {table}"
        ));
        assert_eq!(db.text("SELECT instance FROM mlcache.instances"), shown);
        assert_eq!(
            db.text(&format!(
                "SELECT relation FROM mlcache.explain('TABLE {table}')"
            )),
            table
        );
        assert_eq!(
            db.text("SELECT relation FROM mlcache.ranges WHERE relid IS NOT NULL"),
            table
        );
    }
}
