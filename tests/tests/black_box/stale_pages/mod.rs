//! Ways in which a page cache has served stale pages. Every hit is compared with its file, and
//! replay repairs nothing. A scenario that got no hits has tested nothing, so it fails.

mod downtime;
mod faulty_tier;
mod files;
mod reads;
mod replicas;
mod versions;

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tap, Tier, eventually};
use postgres::Client;

const ROWS: i64 = 4000;

struct Scene {
    db: Client,
    instance: Instance,
    tap: Tap,
    /// The mismatches that the scenario has caused on purpose.
    scribbles: usize,
    tier: Tier,
}

/// Runs a scenario with checksums off and on.
fn play(scenario: impl Fn(&mut Scene)) {
    play_under("mc2-plus", scenario);
}

fn play_under(policy: &str, scenario: impl Fn(&mut Scene)) {
    for initdb_flags in [&[][..], &["--data-checksums"]] {
        let tier = Tier::under(policy, "64MB");
        let tap = Tap::new(&tier);
        let settings = [
            ("shared_buffers", "512kB"),
            ("full_page_writes", "off"),
            ("allow_in_place_tablespaces", "on"),
            ("mlcache.verify", "1"),
            ("mlcache.proxy_socket", &tap.socket),
        ];
        let instance = tier.instance_from(initdb_flags, &settings);
        let mut scene = Scene {
            db: instance.connect().unwrap(),
            instance,
            tap,
            scribbles: 0,
            tier,
        };
        scenario(&mut scene);
        assert_eq!(scene.db.stat("mismatches"), 0);
        assert!(scene.db.stat("server_hits") > 0);
        // The counters start anew with each restart.
        assert_eq!(
            scene
                .instance
                .log()
                .matches("differed from the page map")
                .count(),
            scene.scribbles
        );
    }
}

/// A table `t` of about twice `shared_buffers`, in which every row has this version.
fn create(db: &mut Client, kind: &str, version: i64) {
    db.run(&format!(
        "CREATE {kind} TABLE t (id int PRIMARY KEY, version int, pad char(100)) WITH (fillfactor = 45)"
    ));
    fill(db, 1, version);
}

fn fill(db: &mut Client, first: i64, version: i64) {
    db.run(&format!(
        "INSERT INTO t SELECT id, {version}, '' FROM generate_series({first}, {ROWS}) id"
    ));
}

/// Reads all of `t` by a scan and through its index.
#[track_caller]
fn read(db: &mut Client, rows: i64, version_sum: i64) {
    let expected = format!("{rows}|{version_sum}");
    let scan = "SELECT count(*), sum(version) FROM t";
    assert_eq!(db.text(scan), expected);
    let through_index = format!(
        "BEGIN; SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
         {scan} WHERE id > 0; COMMIT"
    );
    assert_eq!(db.text(&through_index), expected);
}

/// Reads `t` until the tier is serving it, and so holds what could go stale next.
#[track_caller]
fn read_from_tier(db: &mut Client, rows: i64, version_sum: i64) {
    eventually("the tier serves the table", || {
        let before = db.stat_of("t", "server_hits");
        read(db, rows, version_sum);
        db.stat_of("t", "server_hits") - before > rows / 40
    });
    assert_eq!(db.stat("mismatches"), 0);
}
