//! `mlcache.steer_buffers`: hints decide what `shared_buffers` keeps.

use mlcache_tests::table::{create_table, lookups};
use mlcache_tests::{Sql, Tier, eventually};

#[test]
fn pages_of_a_range_that_gains_least_are_the_first_to_go() {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[("shared_buffers", "4MB")]);
    let db = &mut instance.connect().unwrap();
    create_table(db, 2000);
    db.run(
        "CREATE EXTENSION pg_buffercache;
         CREATE TABLE hot WITH (fillfactor = 10) AS SELECT * FROM t WHERE id <= 600;
         SELECT mlcache.set_hint('hot', 'random', weight => 1e6)",
    );
    let unspared = |db: &mut postgres::Client| {
        db.run("SELECT count(*) FROM hot WHERE ctid = '(1,1)'");
        db.run(&lookups(2000, 2000));
        // Fresh pages, which the clock has not passed yet.
        let fresh = lookups(2000, 20).replace("length(pad)", "(ctid::text::point)[0]");
        let blocks = db.text(&fresh.replace("sum(", "array_agg("));
        db.int(&format!(
            "SELECT count(*) FROM pg_buffercache WHERE usagecount = 0
             AND relfilenode = pg_relation_filenode('t') AND relblocknumber = ANY ('{blocks}')"
        ))
    };
    assert!(unspared(db) < 10);
    db.run("ALTER SYSTEM SET mlcache.steer_buffers = on");
    db.run("SELECT pg_reload_conf()");
    eventually("new pages of t have no usage count", || unspared(db) >= 15);
}
