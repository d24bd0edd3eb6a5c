//! What the page map costs, and what it keeps when it is too small.

use mlcache_tests::table::{self, BLOCKS_PER_MB, SCAN};
use mlcache_tests::{Sql, Tier, eventually};
use postgres::Client;

const TRACKED_BLOCKS: i64 = 8 * BLOCKS_PER_MB;
const SMALL_MAP: [(&str, &str); 1] = [("mlcache.tracked_size", "8MB")];

fn hits(db: &mut Client, query: &str) -> i64 {
    let before = db.stat_of("t", "server_hits");
    db.run(query);
    db.stat_of("t", "server_hits") - before
}

fn page_map(db: &mut Client, expression: &str) -> i64 {
    db.int(&format!("SELECT {expression} FROM mlcache.page_map"))
}

#[test]
fn a_dump_leaves_a_hot_table_its_hits() {
    const HOT: i64 = TRACKED_BLOCKS / 2;
    let tier = Tier::new("128MB");
    let instance = tier.instance(&SMALL_MAP);
    let db = &mut instance.connect().unwrap();
    table::create_table(db, 5 * TRACKED_BLOCKS);
    db.run("ALTER TABLE t RENAME TO cold; ALTER INDEX t_pkey RENAME TO cold_pkey");
    table::create_table(db, HOT);
    db.run("SELECT mlcache.forget()");
    let each_row = format!(
        "SELECT sum((SELECT length(pad) FROM t WHERE id = key * 37 % {HOT} + 1))
         FROM generate_series(1, {HOT}) key"
    );
    eventually("the tier serves the hot table", || {
        hits(db, &each_row) > HOT * 9 / 10
    });
    let dump = ["--table=cold", "--file=/dev/null", "postgres"];
    instance.run_tool("pg_dump", &dump).unwrap();
    let after = hits(db, &each_row);
    assert!(after > HOT * 3 / 4, "{after} of {HOT}");
}

#[test]
fn a_repeated_scan_that_is_larger_than_the_map_keeps_a_part() {
    let tier = Tier::new("128MB");
    let instance = tier.instance(&SMALL_MAP);
    let db = &mut instance.connect().unwrap();
    table::create_table(db, 5 * TRACKED_BLOCKS);
    db.run("SELECT mlcache.forget()");
    eventually("a scan hits what the map can describe", || {
        hits(db, SCAN) > TRACKED_BLOCKS * 3 / 4
    });
    for _ in 0..3 {
        let again = hits(db, SCAN);
        assert!(again > TRACKED_BLOCKS * 3 / 4, "{again}");
    }

    assert_eq!(page_map(db, "capacity_blocks"), TRACKED_BLOCKS);
    assert!(page_map(db, "known_blocks") >= TRACKED_BLOCKS);
    assert_eq!(page_map(db, "reserved_bytes - used_bytes"), 0);
    let before = page_map(db, "evicted_blocks");
    db.run("SELECT mlcache.survey('t')");
    assert!(page_map(db, "evicted_blocks") - before > 3 * TRACKED_BLOCKS);
}

#[test]
fn a_large_map_takes_memory_only_for_what_it_describes() {
    const BLOCKS: i64 = 32 * BLOCKS_PER_MB;
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[("mlcache.tracked_size", "16GB")]);
    let db = &mut instance.connect().unwrap();
    table::create_table(db, BLOCKS);

    // A new backend has touched none of the map. Forgetting touches the table of files, and the
    // first survey brings in the catalogs, which leaves just the entries to be measured.
    let db = &mut instance.connect().unwrap();
    let touched = r"SELECT substring(pg_read_file('/proc/self/status') FROM 'RssShmem:\s*(\d+)')";
    db.run("SELECT mlcache.forget(); SELECT mlcache.survey('t_pkey')");
    db.run(touched);
    let before = db.int(touched);
    assert!(db.int("SELECT mlcache.survey('t')") >= BLOCKS);
    let bytes_per_block = (db.int(touched) - before) * 1024 / BLOCKS;
    assert!(bytes_per_block < 150, "{bytes_per_block}");

    assert!((BLOCKS..BLOCKS * 5 / 4).contains(&page_map(db, "known_blocks")));
    assert_eq!(page_map(db, "evicted_blocks"), 0);
    assert!(page_map(db, "reserved_bytes / used_bytes") >= 15);
    db.run("SELECT mlcache.forget('t')");
    assert!(page_map(db, "known_blocks") < BLOCKS / 4);
}
