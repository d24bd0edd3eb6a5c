//! Files change while the instance is down, and its saved map describes the old ones.

use std::fs::{self, File};

use mlcache_sandbox::Signal;
use mlcache_tests::{Sql, Transfers, catch_up};

use super::{ROWS, Scene, create, play, read_from_tier};

impl Scene {
    /// With the table in the tier, and in the saved map.
    fn stop_warm(&mut self, version: i64) {
        self.db.run("VACUUM FREEZE t");
        self.db.run("CHECKPOINT");
        (0..2).for_each(|_| read_from_tier(&mut self.db, ROWS, version * ROWS));
        self.instance.stop().unwrap();
        assert!(self.instance.data().join("mlcache.map").exists());
    }

    #[track_caller]
    fn start_expecting(&mut self, logged: &str, version: i64) {
        let before = self.instance.log().len();
        self.instance.start().unwrap();
        let log = self.instance.log();
        assert!(log[before..].contains(logged), "{}", &log[before..]);
        self.db = self.instance.connect().unwrap();
        self.instance.wait_for_tier("up").unwrap();
        read_from_tier(&mut self.db, ROWS, version * ROWS);
    }

    fn run_on_data(&self, tool: &str, arguments: &[&str]) {
        let data = self.instance.data();
        let arguments = [arguments, &["--no-sync", "-D", data.to_str().unwrap()]].concat();
        self.instance.run_tool(tool, &arguments).unwrap();
    }
}

#[test]
fn pg_checksums_rewrites_the_files() {
    play(|scene| {
        create(&mut scene.db, "", 1);
        let was_on = scene.db.text("SHOW data_checksums") == "on";
        scene.stop_warm(1);
        // There and back, after which pg_control may be just as it was.
        for is_on in [!was_on, was_on] {
            scene.run_on_data(
                "pg_checksums",
                &[if is_on { "--enable" } else { "--disable" }],
            );
        }
        scene.start_expecting("saved page map", 1);
    });
}

#[test]
fn the_instance_runs_without_the_extension() {
    play(|scene| {
        create(&mut scene.db, "", 1);
        scene.stop_warm(1);
        scene
            .instance
            .set(&[("shared_preload_libraries", "")])
            .start()
            .unwrap();
        scene
            .instance
            .connect()
            .unwrap()
            .run("UPDATE t SET version = 2");
        scene.instance.stop().unwrap();
        scene
            .instance
            .set(&[("shared_preload_libraries", "mlcache_hints")]);
        scene.start_expecting("dropped the saved page map: pg_control has changed", 2);
    });
}

#[test]
fn a_file_is_restored_in_place_with_its_size_and_its_mtime() {
    play(|scene| {
        create(&mut scene.db, "", 2);
        let path = scene
            .instance
            .data()
            .join(scene.db.text("SELECT pg_relation_filepath('t')"));
        scene.db.run("VACUUM FREEZE t");
        scene.db.run("CHECKPOINT");
        let backup = fs::read(&path).unwrap();
        // In place, so that the index fits both versions.
        scene.db.run("UPDATE t SET version = 1");
        scene.stop_warm(1);

        let before = path.metadata().unwrap();
        fs::write(&path, backup).unwrap();
        let file = File::options().write(true).open(&path).unwrap();
        file.set_len(before.len()).unwrap();
        file.set_modified(before.modified().unwrap()).unwrap();
        scene.start_expecting("without 1 files that have changed", 2);
    });
}

#[test]
fn pg_rewind_undoes_what_the_old_primary_did() {
    play(|scene| {
        scene.instance.stop().unwrap();
        // pg_rewind insists on the first two.
        let settings = [
            ("full_page_writes", "on"),
            ("wal_log_hints", "on"),
            ("wal_keep_size", "256MB"),
        ];
        scene.instance.set(&settings).start().unwrap();
        scene.db = scene.instance.connect().unwrap();
        create(&mut scene.db, "", 1);
        let mut heir = scene.instance.standby("heir").unwrap();
        heir.start().unwrap();
        let mut promoted = catch_up(&mut scene.db, &heir);
        promoted.run("SELECT pg_promote()");
        promoted.run("UPDATE t SET version = 3");
        promoted.run("CHECKPOINT");
        scene.db.run("UPDATE t SET version = 2");
        scene.stop_warm(2);

        // So that the source has a saved map of its own to hand over.
        heir.stop().unwrap();
        scene.run_on_data(
            "pg_rewind",
            &["--source-pgdata", heir.data().to_str().unwrap()],
        );
        scene.start_expecting("dropped the saved page map", 3);
    });
}

#[test]
fn a_backend_and_then_the_postmaster_are_killed_among_writers() {
    play(|Scene { db, instance, .. }| {
        // A process that is killed may write half a page.
        instance.stop().unwrap();
        instance.set(&[("full_page_writes", "on")]).start().unwrap();
        let transfers = Transfers::start(instance, 3);
        for round in 0..3 {
            transfers.wait_for_more(300);
            *db = instance.connect().unwrap();
            assert_eq!(db.stat("mismatches"), 0);
            if round < 2 {
                let writer =
                    "SELECT min(pid) FROM pg_stat_activity WHERE query LIKE 'UPDATE accounts%'";
                instance.kill_backend(db.int(writer) as u32).unwrap();
            } else {
                instance.crash(Signal::SIGKILL).unwrap();
                assert!(!instance.data().join("mlcache.map").exists());
                instance.start().unwrap();
            }
        }
        transfers.wait_for_more(300);
        transfers.stop();
        *db = instance.connect().unwrap();
        instance.wait_for_tier("up").unwrap();
        (0..3).for_each(|_| Transfers::check(db));
    });
}
