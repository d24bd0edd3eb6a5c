//! What each kind of plan says about its ranges.

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

/// `big` has 2000 blocks, `small` 10, and each partition 100.
fn start() -> (Client, Instance, Tier) {
    let tier = Tier::under("mc2", "16MB");
    let instance = tier.instance(&[("mlcache.hint_half_life", "1d")]);
    let mut db = instance.connect().unwrap();
    db.run(
        "SET mlcache.enabled = off;
         CREATE TABLE big WITH (fillfactor = 96) AS
             SELECT id, id % 1000 AS kind, repeat('x', 119) AS pad FROM generate_series(1, 100000) id;
         ALTER TABLE big ADD PRIMARY KEY (id);
         CREATE INDEX big_kind ON big USING hash (kind);
         CREATE TABLE small WITH (fillfactor = 96) AS SELECT * FROM big WHERE id <= 500;
         CREATE TABLE parts (LIKE big) PARTITION BY RANGE (id);
         CREATE TABLE part_1 PARTITION OF parts FOR VALUES FROM (1) TO (5001) WITH (fillfactor = 96);
         CREATE TABLE part_2 PARTITION OF parts FOR VALUES FROM (5001) TO (10001) WITH (fillfactor = 96);
         INSERT INTO parts SELECT * FROM big WHERE id <= 10000",
    );
    // With this target, the sample is every row.
    db.run("SET default_statistics_target = 400");
    db.run("VACUUM ANALYZE big, small, parts");
    db.run("RESET mlcache.enabled");
    (db, instance, tier)
}

fn explain(db: &mut Client, query: &str) -> Vec<String> {
    db.rows(&format!(
        "SELECT concat_ws(' ', relation, range, pattern, round(accesses))
         FROM mlcache.explain($${query}$$) ORDER BY 1"
    ))
}

fn ranges(db: &mut Client) -> Vec<String> {
    db.rows("SELECT concat_ws(' ', relation, range, pattern, round(accesses::numeric, -1)) FROM mlcache.ranges ORDER BY 1")
}

#[test]
fn a_scan_is_a_loop_where_the_plan_repeats_it() {
    let (db, ..) = &mut start();
    assert_eq!(
        explain(db, "SELECT * FROM big"),
        ["big heap sequential 2000"]
    );
    assert_eq!(
        explain(db, "SELECT * FROM big LIMIT 5000"),
        ["big heap sequential 100"]
    );
    assert_eq!(
        explain(db, "SELECT * FROM big ORDER BY pad LIMIT 1"),
        ["big heap sequential 2000"]
    );
    assert_eq!(
        explain(db, "SELECT * FROM small a JOIN small b USING (id)"),
        ["small heap loop 20"]
    );

    let join = "SELECT * FROM small LEFT JOIN part_1 ON small.kind < part_1.kind";
    assert_eq!(
        explain(db, join),
        ["part_1 heap sequential 100", "small heap sequential 10"]
    );
    db.run("SET enable_material = off");
    assert_eq!(
        explain(db, join),
        ["part_1 heap loop 50000", "small heap sequential 10"]
    );

    let subplan =
        "SELECT * FROM small WHERE id = (SELECT max(id) FROM part_1 WHERE kind = small.kind)";
    assert_eq!(
        explain(db, subplan),
        ["part_1 heap loop 50000", "small heap sequential 10"]
    );
    for once in [
        "SELECT * FROM small WHERE id = (SELECT max(id) FROM part_1)",
        "SELECT * FROM small WHERE id NOT IN (SELECT id FROM part_1)",
        "WITH p AS MATERIALIZED (SELECT * FROM part_1) SELECT * FROM small, p, p q",
    ] {
        assert_eq!(explain(db, once)[0], "part_1 heap sequential 100", "{once}");
    }
}

#[test]
fn index_access_is_random_with_inner_levels_apart_from_leaves() {
    let (db, ..) = &mut start();
    let index = ["big_pkey inner random 1", "big_pkey leaves skewed 1"];
    let lookup = "SELECT * FROM big WHERE id = 7";
    assert_eq!(
        explain(db, lookup),
        [&["big heap skewed 1"], &index[..]].concat()
    );
    assert_eq!(
        explain(db, "SELECT id FROM big WHERE id = 7"),
        [&["big maps random 1"], &index[..]].concat()
    );
    let bitmap = "SELECT * FROM big WHERE kind = 7";
    assert!(db.text(&format!("EXPLAIN {bitmap}")).contains("Bitmap"));
    assert_eq!(
        explain(db, bitmap),
        ["big heap skewed 98", "big_kind index skewed 1"]
    );

    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let inner_side = explain(db, "SELECT * FROM small LEFT JOIN big USING (id)");
    assert_eq!(
        inner_side[..3],
        [
            "big heap random 500",
            "big_pkey inner random 500",
            "big_pkey leaves random 500"
        ]
    );

    let best_first =
        format!("SELECT range FROM mlcache.explain('{lookup}') WHERE marginal_gain > 0");
    assert_eq!(db.rows(&best_first), ["inner", "leaves", "heap"]);
    let sizes = format!(
        "SELECT sum(blocks) * 8192 FROM mlcache.explain('{lookup}') WHERE relation = 'big_pkey'"
    );
    assert_eq!(
        db.int(&sizes),
        db.int("SELECT pg_relation_size('big_pkey')")
    );
}

#[test]
fn a_write_names_the_indexes_that_it_changes_and_is_not_run() {
    let (db, instance, _tier) = &mut start();
    let entries = [
        "big_kind index skewed 500",
        "big_pkey inner random 500",
        "big_pkey leaves skewed 500",
    ];
    let insert = explain(
        db,
        "INSERT INTO big SELECT -g, g FROM generate_series(1, 500) g",
    );
    assert_eq!(insert, [&["big heap skewed 10"], &entries[..]].concat());
    let update = explain(db, "UPDATE big SET kind = 0");
    assert_eq!(
        update[..2],
        ["big heap sequential 2000", "big_kind index skewed 100000"]
    );
    assert_eq!(explain(db, "DELETE FROM big"), ["big heap sequential 2000"]);
    assert_eq!(db.text("SELECT count(*), max(kind) FROM big"), "100000|999");

    let routed = "INSERT INTO parts SELECT g FROM generate_series(1, 5000) g";
    instance.connect().unwrap().run(routed);
    assert_eq!(ranges(db)[1..], ["part_1 heap skewed 100"]);
}

#[test]
fn pruned_partitions_are_left_out_also_of_prepared_statements() {
    let (db, ..) = &mut start();
    assert_eq!(explain(db, "SELECT * FROM parts").len(), 2);
    assert_eq!(
        explain(db, "SELECT * FROM parts WHERE id = 7"),
        ["part_1 heap sequential 100"]
    );

    db.run("SET plan_cache_mode = force_generic_plan; PREPARE p(int) AS SELECT * FROM parts WHERE id = $1");
    assert_eq!(
        explain(db, "EXECUTE p(7000)"),
        ["part_2 heap sequential 100"]
    );
    assert_eq!(ranges(db), [""; 0]);
    db.run("EXECUTE p(7000)");
    assert_eq!(ranges(db), ["part_2 heap sequential 100"]);
    db.run("EXECUTE p(7001); EXECUTE p(7002)");
    assert_eq!(ranges(db), ["part_2 heap loop 300"]);
}

#[test]
fn parallel_workers_are_counted_once() {
    let (db, ..) = &mut start();
    db.run("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    let query = "SELECT count(pad) FROM big";
    assert_eq!(explain(db, query), ["big heap sequential 2000"]);
    assert!(
        db.text(&format!("EXPLAIN ANALYZE {query}"))
            .contains("Workers Launched: 2")
    );
    assert_eq!(ranges(db), ["big heap sequential 2000"]);
}

#[test]
fn the_server_places_what_sessions_and_the_administrator_say() {
    let (db, instance, _tier) = &mut start();
    db.run("SELECT count(*) FROM small");
    assert!(
        db.error("SELECT 1 / (id - 400) FROM small")
            .contains("division by zero")
    );
    instance
        .connect()
        .unwrap()
        .run("SELECT count(*) FROM small");
    assert_eq!(ranges(db), ["small heap loop 30"]);

    db.run("SELECT mlcache.set_hint('big', 'skewed', '{{90,1},{9,9}}', 1000)");
    let placed = "SELECT relation, advised, server_allocated > 1000 FROM mlcache.ranges WHERE relation = 'big'";
    eventually("the hint is placed", || db.text(placed) == "big|t|t");
    // 90% of all accesses go to 20 blocks.
    let gain = "SELECT pattern, round(marginal_gain::numeric, 3) FROM mlcache.explain('SELECT * FROM big')";
    assert_eq!(db.text(gain), "skewed|0.045");
    db.run("SELECT mlcache.set_hint('big')");
    assert_eq!(db.text(gain), "sequential|0.000");

    db.run("DROP TABLE small");
    assert_eq!(db.int("SELECT count(*) FROM mlcache.ranges"), 1);
}

fn pattern_and_blocks(db: &mut Client, relation: &str) -> String {
    db.text(&format!(
        "SELECT pattern, blocks FROM mlcache.ranges WHERE relation = '{relation}' AND range = 'heap'"
    ))
}

#[test]
fn a_pass_that_no_plan_shows_is_sequential() {
    for statement in [
        "VACUUM (DISABLE_PAGE_SKIPPING, INDEX_CLEANUP off) big",
        "ANALYZE big",
        "COPY big TO '/dev/null'",
        "CREATE INDEX ON big (pad)",
    ] {
        let (db, ..) = &mut start();
        db.run(statement);
        let found = pattern_and_blocks(db, "big");
        assert!(found.starts_with("sequential|"), "{statement}: {found}");
    }
}

#[test]
fn many_cheap_statements_count_about_in_full_though_few_are_walked() {
    let (db, ..) = &mut start();
    db.run(
        "DO $$BEGIN FOR n IN 1..20000 LOOP
             PERFORM pad FROM big WHERE id = n * 5; PERFORM FROM small LIMIT 1;
         END LOOP; END$$",
    );
    let accesses =
        "SELECT round(accesses) FROM mlcache.ranges WHERE relation = 'big' AND range = 'heap'";
    assert!(
        (18_000..22_000).contains(&db.int(accesses)),
        "{:?}",
        ranges(db)
    );
    assert!((16_000..22_000).contains(&db.stat_of("big", "buffer_hits")));
}

#[test]
fn toast_gets_a_hint_from_its_reads() {
    let (db, ..) = &mut start();
    db.run(
        "SET mlcache.enabled = off;
         CREATE TABLE wide (id int, body text);
         ALTER TABLE wide ALTER body SET STORAGE EXTERNAL;
         INSERT INTO wide SELECT id, repeat('x', 20000) FROM generate_series(1, 500) id;
         RESET mlcache.enabled",
    );
    db.run("SELECT max(md5(body)) FROM wide");
    let toast = "SELECT pattern, observed > 1000, predicted FROM mlcache.ranges
                 WHERE relid = (SELECT reltoastrelid FROM pg_class WHERE relname = 'wide')";
    assert_eq!(db.text(toast), "skewed|t|0");
}

#[test]
fn a_repeated_limit_loops_over_only_the_first_blocks() {
    let (db, ..) = &mut start();
    db.run("SET synchronize_seqscans = off");
    (0..3).for_each(|_| db.run("SELECT * FROM big LIMIT 5000"));
    assert_eq!(pattern_and_blocks(db, "big"), "loop|100");
}

#[test]
fn a_range_of_a_correlated_index_reads_few_heap_blocks() {
    let (db, ..) = &mut start();
    db.run("CREATE INDEX ON big (kind); SET enable_seqscan = off");
    let mut heap_accesses = |condition: &str| {
        db.int(&format!(
            "SELECT round(accesses) FROM mlcache.explain('SELECT * FROM big WHERE {condition}')
             WHERE range = 'heap'"
        ))
    };
    // Each finds 2000 rows, at 50 to a block.
    assert!((30..60).contains(&heap_accesses("id <= 2000")));
    assert!(heap_accesses("kind < 20") > 1000);
}

#[test]
fn common_join_keys_make_a_range_skewed() {
    let (db, ..) = &mut start();
    db.run(
        "CREATE TABLE visits AS SELECT CASE WHEN n % 10 = 0 THEN n ELSE 7 END AS hot, n AS even
         FROM generate_series(1, 1000) n;
         ANALYZE visits;
         SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off",
    );
    let mut hint = |column: &str| {
        db.text(&format!(
            "SELECT pattern, marginal_gain > 0.1
             FROM mlcache.explain('SELECT * FROM visits LEFT JOIN big ON id = {column}')
             WHERE relation = 'big'"
        ))
    };
    assert_eq!([hint("hot"), hint("even")], ["skewed|t", "random|f"]);

    db.run(
        "ALTER TABLE visits ENABLE ROW LEVEL SECURITY; CREATE POLICY every ON visits USING (true);
         CREATE ROLE clerk IN ROLE pg_monitor; GRANT SELECT ON visits, big TO clerk; SET ROLE clerk",
    );
    let hidden = "SELECT marginal_gain > 0.1 FROM mlcache.explain('SELECT * FROM visits LEFT JOIN big ON id = hot')
                  WHERE relation = 'big'";
    assert_eq!(db.text(hidden), "f");
}

#[test]
fn a_brin_index_is_scanned_and_other_trees_are_descended() {
    let (db, ..) = &mut start();
    db.run(
        "CREATE INDEX by_brin ON part_1 USING brin (id);
         CREATE INDEX by_gist ON part_2 USING gist (point(id, kind));
         SET enable_seqscan = off",
    );
    let brin = explain(db, "SELECT * FROM part_1 WHERE id = 7");
    assert!(brin[0].starts_with("by_brin index sequential"), "{brin:?}");
    let gist = explain(
        db,
        "SELECT * FROM part_2 WHERE point(id, kind) ~= point(5001, 1)",
    );
    assert_eq!(gist[0], "by_gist index skewed 2");
}

#[test]
fn an_estimate_is_corrected_by_what_was_observed() {
    let (db, ..) = &mut start();
    // The planner expects a match within the first few rows, and there is none.
    (0..2).for_each(|_| db.run("SELECT * FROM big WHERE id + 0 < 0 LIMIT 1"));
    let figures = "SELECT predicted < 10, round(observed), accesses > 2000 AND blocks > 1000 FROM mlcache.ranges";
    assert_eq!(db.text(figures), "t|4000|t");
}
