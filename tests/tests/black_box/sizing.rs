//! `mlcache.sizing` against what a resize then gives.

use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tier, reload};

/// Skewed lookups in all the table.
fn skewed(blocks: i64) -> String {
    format!(
        "SELECT sum((SELECT length(pad) FROM t WHERE id = key))
         FROM (SELECT ceil(random() ^ 3 * {blocks})::int * 7919 % {blocks} + 1 AS key FROM generate_series(1, {})) keys",
        4 * blocks
    )
}

/// Starts with a server of this many megabytes, and a table of three times that.
pub fn compare(megabytes: f64, query: impl Fn(i64) -> String, factors: &[f64]) {
    let blocks = (3.0 * 128.0 * megabytes) as i64;
    let config = |factor: f64| format!("memory = '{}MB'", megabytes * factor);
    let mut tier = Tier::configured(&config(1.0));
    let instance = tier.instance(&[(
        "mlcache.proxy_socket",
        tier.server.socket().to_str().unwrap(),
    )]);
    let (mut db, query) = (instance.connect().unwrap(), query(blocks));
    create_table(&mut db, blocks);
    db.run("SELECT setseed(0), mlcache.survey()");
    let settle = |db: &mut postgres::Client, reads: i64| {
        db.run("SELECT mlcache.reset_stats()");
        while db.stat("reads") < reads * blocks {
            db.run(&query);
        }
        db.text("SELECT tier_hit_ratio FROM mlcache.stats")
            .parse::<f64>()
            .unwrap()
    };
    settle(&mut db, 30);
    let prediction = |factor: &f64| {
        db.text(&format!(
            "SELECT hit_ratio FROM mlcache.sizing WHERE factor = {factor}"
        ))
        .parse()
        .unwrap()
    };
    let predictions: Vec<f64> = factors.iter().map(prediction).collect();
    let mut worst: f64 = 0.0;
    for (&factor, predicted) in factors.iter().zip(predictions) {
        reload(&tier.sandbox, &mut tier.server, &config(factor)).unwrap();
        settle(&mut db, 15);
        let measured = settle(&mut db, 5);
        println!(
            "{factor}x: predicted {:.1}%, measured {:.1}%",
            100.0 * predicted,
            100.0 * measured
        );
        worst = worst.max((predicted - measured).abs());
    }
    assert!(worst < 0.05, "{worst}");
}

#[test]
fn the_prediction_for_lookups_is_within_five_points_of_a_resize() {
    compare(6.0, skewed, &[2.0]);
}

#[test]
#[ignore = "slow"]
fn slow_predictions_hold_at_every_size_for_lookups_scans_and_both() {
    let factors = [0.25, 0.5, 1.0, 2.0, 4.0];
    compare(32.0, skewed, &factors);
    compare(32.0, |_| SCAN.to_owned(), &factors);
    compare(
        32.0,
        |blocks| format!("{}; {SCAN}; {SCAN}", skewed(blocks)),
        &factors,
    );
}
