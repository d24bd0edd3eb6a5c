//! `mlcache.steer_buffers`: hints decide what `shared_buffers` keeps.

use mlcache_tests::table::create_table;
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

/// In `hot`, over 1000 lookups there and 1000 in the much larger `t`.
fn misses(db: &mut Client) -> i64 {
    let before = db.stat_of("hot", "reads");
    for _ in 0..1000 {
        db.run("SELECT pad FROM hot WHERE id = (SELECT ceil(random() * 380)::int)");
        db.run("SELECT pad FROM t WHERE id = (SELECT ceil(random() * 3000)::int)");
    }
    db.stat_of("hot", "reads") - before
}

#[test]
fn a_range_that_fits_stays_in_shared_buffers_beside_one_that_does_not() {
    let tier = Tier::new("32MB");
    let instance = tier.instance(&[
        ("shared_buffers", "4MB"),
        ("mlcache.steer_buffers", "false"),
    ]);
    let db = &mut instance.connect().unwrap();
    db.run("SET mlcache.enabled = off; SELECT setseed(0)");
    create_table(db, 3000);
    db.run(
        "CREATE TABLE hot WITH (fillfactor = 10) AS SELECT * FROM t WHERE id <= 380;
         ALTER TABLE hot ADD PRIMARY KEY (id); ANALYZE hot; RESET mlcache.enabled",
    );
    misses(db);
    assert!(misses(db) > 300);
    for (setting, shown) in [("yes", "on"), ("0", "off"), ("auto", "auto")] {
        db.run(&format!(
            "ALTER SYSTEM SET mlcache.steer_buffers = '{setting}'"
        ));
        db.run("SELECT pg_reload_conf()");
        eventually("the small table stays unless it is off", || match shown {
            "off" => misses(db) > 300,
            _ => misses(db) < 100,
        });
        assert_eq!(db.text("SHOW mlcache.steer_buffers"), shown);
    }
}
