//! The tier's hits in `EXPLAIN (ANALYZE, BUFFERS)`.

use mlcache_sandbox::Instance;
use mlcache_tests::table::{create_table, scan_until_cached};
use mlcache_tests::{Sql, Tier};
use postgres::Client;
use serde_json::{Value, json};

const BLOCKS: i64 = 1000;

/// The tier has all of `t`.
fn start() -> (Client, Instance, Tier) {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    scan_until_cached(&mut db);
    (db, instance, tier)
}

/// Also returns the hits on `t` that the view counted meanwhile.
fn explain(db: &mut Client, options: &str, name: &str) -> (String, i64) {
    let before = db.stat_of(name, "server_hits");
    let plan = db.text(&format!("EXPLAIN ({options}) SELECT sum(id) FROM {name}"));
    let hits = db.stat_of(name, "server_hits") - before;
    assert!(hits > BLOCKS / 2);
    (plan, hits)
}

#[test]
fn the_hits_are_those_of_the_view_also_with_parallel_workers() {
    let (db, ..) = &mut start();
    let (plan, hits) = explain(db, "ANALYZE, BUFFERS", "t");
    assert!(plan.contains("\nTier Hits: "), "{plan}");
    assert!(plan.contains(&format!("\n  on t: {hits}\n")), "{plan}");

    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET seq_page_cost = 0;
         SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off",
    );
    let (plan, hits) = explain(db, "ANALYZE, BUFFERS", "t");
    assert!(plan.contains("Workers Launched: 2"), "{plan}");
    assert!(plan.contains(&format!("\n  on t: {hits}\n")), "{plan}");
}

#[test]
fn json_stays_json_whatever_the_name() {
    let (db, ..) = &mut start();
    db.run(r#"ALTER TABLE t RENAME TO "a""<b>""#);
    let (plan, hits) = explain(db, "ANALYZE, BUFFERS, FORMAT JSON", r#""a""<b>""#);
    let plan: Value = serde_json::from_str(&plan).unwrap();
    assert_eq!(
        plan[0]["Tier Relations"],
        json!([{"Relation Name": "a\"<b>", "Tier Hits": hits}])
    );
}

#[test]
fn other_output_is_as_in_stock_and_failed_queries_hold_no_place() {
    let (db, ..) = &mut start();
    assert!(!explain(db, "ANALYZE, BUFFERS off", "t").0.contains("Tier"));
    assert!(
        !db.text("EXPLAIN (ANALYZE, BUFFERS) SELECT 1")
            .contains("Tier")
    );
    for _ in 0..40 {
        let error = db.error("EXPLAIN (ANALYZE, BUFFERS) SELECT 1 / (id - 9) FROM t");
        assert!(error.starts_with("22012"), "{error}");
    }
    assert!(explain(db, "ANALYZE, BUFFERS", "t").0.contains("Tier Hits"));
}
