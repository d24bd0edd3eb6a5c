//! A table `t` of a known size, and queries on it.

use postgres::Client;

use crate::{Sql, eventually};

pub const SCAN: &str = "SELECT sum(id) FROM t";
pub const BLOCKS_PER_MB: i64 = 128;

/// One row in each block.
pub fn create_table(db: &mut Client, blocks: i64) {
    db.run(&format!(
        "CREATE TABLE t WITH (fillfactor = 10) AS
             SELECT id, repeat('x', 1000) AS pad FROM generate_series(1, {blocks}) id;
         ALTER TABLE t ADD PRIMARY KEY (id);
         ALTER ROLE CURRENT_USER SET enable_indexonlyscan = off;
         SET enable_indexonlyscan = off"
    ));
    db.run("VACUUM (FREEZE, ANALYZE) t");
    db.run("CHECKPOINT");
    assert_eq!(db.int("SELECT pg_relation_size('t') / 8192"), blocks);
}

/// Returns once the tier has all that `shared_buffers` lacks.
#[track_caller]
pub fn scan_until_cached(db: &mut Client) {
    eventually("a scan reads no file", || {
        let before = db.stat_of("t", "disk_reads");
        db.run(SCAN);
        db.stat_of("t", "disk_reads") == before
    });
}

/// Uniform, by key.
pub fn lookups(blocks: i64, count: i64) -> String {
    format!(
        "SELECT sum((SELECT length(pad) FROM t WHERE id = key))
         FROM (SELECT ceil(random() * {blocks})::int AS key FROM generate_series(1, {count})) keys"
    )
}
