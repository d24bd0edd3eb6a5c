//! Partitions that the executor prunes get no hints, and their files are not opened.

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tier};
use postgres::Client;

const PARTITIONS: i64 = 20;

/// `visits_N` has day N, and the index `visits_N_n_idx`.
fn start() -> (Instance, Tier) {
    let tier = Tier::under("mc2", "16MB");
    let instance = tier.instance(&[("mlcache.hint_half_life", "1d"), ("shared_buffers", "16MB")]);
    let mut db = instance.connect().unwrap();
    db.run(
        "SET mlcache.enabled = off; CREATE TABLE visits (day int, n int) PARTITION BY LIST (day)",
    );
    for day in 0..PARTITIONS {
        db.run(&format!(
            "CREATE TABLE visits_{day} PARTITION OF visits FOR VALUES IN ({day})"
        ));
    }
    db.run(&format!(
        "INSERT INTO visits SELECT n % {PARTITIONS}, n FROM generate_series(1, 1000 * {PARTITIONS}) n;
         CREATE INDEX ON visits (n);
         CREATE FUNCTION stable(day int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN day; END';
         ANALYZE visits"
    ));
    (instance, tier)
}

/// Runs the statement, and returns the relations that it is the first to hint.
fn newly_hinted(db: &mut Client, statement: &str) -> Vec<String> {
    let hinted = "SELECT DISTINCT relation::text FROM mlcache.ranges ORDER BY 1";
    let before = db.rows(hinted);
    db.run(statement);
    let mut after = db.rows(hinted);
    after.retain(|relation: &String| !before.contains(relation));
    after
}

#[test]
fn only_the_partitions_that_a_statement_reaches_are_hinted() {
    let (instance, _tier) = &start();
    let db = &mut instance.connect().unwrap();
    let explained = "SELECT count(DISTINCT relation)
        FROM mlcache.explain('UPDATE visits SET n = n + 1 WHERE day = stable(0)')";
    assert_eq!(db.int(explained), 2);

    db.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE change(int) AS UPDATE visits SET n = n + 1 WHERE day = $1",
    );
    let merge =
        "MERGE INTO visits USING (SELECT 1) one ON day = DAY WHEN MATCHED THEN UPDATE SET n = 0";
    // Each statement gets a day of its own, and says whether it uses the index.
    let statements = [
        ("SELECT count(*) FROM visits WHERE day = DAY", false),
        (
            "SELECT n FROM visits WHERE day = DAY ORDER BY n LIMIT 1",
            true,
        ),
        ("UPDATE visits SET n = n + 1 WHERE day = DAY", true),
        ("DELETE FROM visits WHERE day = DAY", false),
        (merge, true),
    ];
    let mut days = 0..PARTITIONS;
    let mut check = |statement: &str, has_index: bool| {
        let day = days.next().unwrap();
        let statement = statement.replace('#', &day.to_string());
        let expected = [format!("visits_{day}"), format!("visits_{day}_n_idx")];
        let expected = &expected[..1 + usize::from(has_index)];
        assert_eq!(newly_hinted(db, &statement), expected, "{statement}");
    };
    // The first value prunes as the executor starts, and the second while it runs.
    for value in ["stable(#)", "(SELECT #)"] {
        for (statement, has_index) in statements {
            check(&statement.replace("DAY", value), has_index);
        }
    }
    check("EXECUTE change(#)", true);
    check(
        "SELECT (SELECT count(*) FROM visits WHERE day = wanted) FROM unnest(ARRAY[#, #]) wanted",
        false,
    );
}

#[test]
fn a_scan_that_was_chosen_at_run_time_counts_once_also_in_parallel() {
    let (instance, _tier) = &start();
    let db = &mut instance.connect().unwrap();
    let passes = |db: &mut Client| {
        db.rows(
            "SELECT concat_ws(' ', relation, pattern, round(accesses / blocks))
             FROM mlcache.ranges ORDER BY 1",
        )
    };
    let query = "SELECT count(*) FROM visits WHERE day = (SELECT 1)";
    assert_eq!(db.int(query), 1000);
    assert_eq!(passes(db), ["visits_1 sequential 1"]);

    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
         SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    );
    let query = "SELECT count(*) FROM visits WHERE day IN ((SELECT 2), (SELECT 3))";
    assert!(
        db.text(&format!("EXPLAIN {query}"))
            .contains("Parallel Append")
    );
    assert_eq!(db.int(query), 2000);
    let expected = [1, 2, 3].map(|day: i32| format!("visits_{day} sequential 1"));
    assert_eq!(passes(db), expected);
}

#[test]
fn the_files_of_pruned_partitions_stay_closed() {
    let (instance, _tier) = &start();
    let db = &mut instance.connect().unwrap();
    let open = "SELECT count(*) FROM pg_ls_dir('/proc/self/fd')";
    db.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE count(int) AS SELECT count(*) FROM visits WHERE day = (SELECT $1);
         EXECUTE count(1)",
    );
    db.run(open);
    // Dropping a database makes every backend close its files, and leaves its plans alone.
    let other = &mut instance.connect().unwrap();
    other.run("CREATE DATABASE brief");
    other.run("DROP DATABASE brief");
    let before = db.int(open);
    assert_eq!(db.int("EXECUTE count(2)"), 1000);
    let opened = db.int(open) - before;
    assert!((1..PARTITIONS / 4).contains(&opened), "{opened}");
}
