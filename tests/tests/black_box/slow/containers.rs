//! The packages, in the images that are made of them. `BASE` names the image to start from.

use std::process::Command;

use mlcache_tests::{eventually, outcome};

const SCAN: &str = "SELECT count(*) FROM pgbench_accounts WHERE abalance IS NOT NULL";

#[track_caller]
fn docker(words: &[&str]) -> String {
    outcome(Command::new("docker").args(words))
        .unwrap()
        .trim()
        .to_owned()
}

/// Its containers, network and volume go with it.
struct Project(String);

impl Project {
    fn compose(&self, words: &[&str]) -> Result<String, String> {
        let has_plugin = outcome(Command::new("docker").args(["compose", "version"])).is_ok();
        let mut command = Command::new(if has_plugin {
            "docker"
        } else {
            "docker-compose"
        });
        command
            .args(has_plugin.then_some("compose"))
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docker"));
        outcome(command.args(["--project-name", &self.0]).args(words))
    }

    #[track_caller]
    fn exec(&self, service: &str, words: &[&str]) -> String {
        self.compose(&[&["exec", "-T", service], words].concat())
            .unwrap()
            .trim()
            .to_owned()
    }

    #[track_caller]
    fn sql(&self, service: &str, query: &str) -> String {
        self.exec(
            service,
            &[
                "psql",
                "-qAt",
                "-c",
                "SET max_parallel_workers_per_gather = 0",
                "-c",
                query,
            ],
        )
    }

    /// Of one scan.
    fn hit_share(&self, service: &str) -> f64 {
        let share =
            "SELECT tier_hit_ratio FROM mlcache.relations WHERE relation = 'pgbench_accounts'";
        let rows = self.sql(
            service,
            &format!("SELECT mlcache.reset_stats(); {SCAN}; {share}"),
        );
        rows.strip_prefix("1000000\n").unwrap().parse().unwrap()
    }

    fn wait_for_servers(&self, up: &str) {
        eventually("the proxy has its servers", || {
            self.sql(
                "primary",
                "SELECT count(*) FROM mlcache.servers WHERE is_up",
            ) == up
        });
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if let Err(error) = self.compose(&["down", "--volumes", "--timeout", "1"]) {
            eprintln!("{error}");
        }
    }
}

#[test]
#[ignore = "slow"]
fn compose_runs_a_cluster_that_grows_to_three_servers_and_survives_a_partition() {
    let project = Project(format!("mlcache-test-{}", std::process::id()));
    project.compose(&["up", "--detach", "--build"]).unwrap();
    eventually("all five are healthy", || {
        project
            .compose(&["ps"])
            .unwrap()
            .matches("(healthy)")
            .count()
            == 5
    });
    project.exec(
        "primary",
        &["pgbench", "--initialize", "--scale", "10", "--quiet"],
    );
    assert!(
        project
            .exec("primary", &["mlcache", "doctor"])
            .contains("with the right digest")
    );
    for standby in ["standby-1", "standby-2"] {
        let replayed = format!(
            "SELECT pg_last_wal_replay_lsn() >= '{}'",
            project.sql("primary", "SELECT pg_current_wal_flush_lsn()")
        );
        eventually("the standby has caught up", || {
            project.sql(standby, &replayed) == "t"
        });
        project.exec(
            standby,
            &["pgbench", "--select-only", "--no-vacuum", "--time", "3"],
        );
    }
    let instances = project.sql(
        "primary",
        "SELECT instance, server_hits > 0 OR is_local, mismatches FROM mlcache.instances",
    );
    assert_eq!(instances, "primary|t|0\nstandby-1|t|0\nstandby-2|t|0");

    project
        .compose(&["up", "--detach", "--no-recreate", "--scale", "server=3"])
        .unwrap();
    project.wait_for_servers("3");
    eventually("the servers have the table", || {
        project.hit_share("standby-1") > 0.97
    });
    let (ids, network) = (
        project.compose(&["ps", "--quiet", "server"]).unwrap(),
        format!("{}_default", project.0),
    );
    let cut_off = ids.lines().next().unwrap();
    docker(&["network", "disconnect", &network, cut_off]);
    // Queries go on while the proxy finds that out.
    assert_eq!(
        project.sql("standby-2", "SELECT count(*) FROM pgbench_branches"),
        "10"
    );
    project.wait_for_servers("2");
    let share = project.hit_share("standby-1");
    println!("{share:.2} hit without one of three servers");
    assert!((0.5..0.85).contains(&share), "{share}");
    docker(&["network", "connect", "--alias", "server", &network, cut_off]);
    project.wait_for_servers("3");
    eventually("the hits are back", || {
        project.hit_share("standby-1") > 0.97
    });
    assert_eq!(
        project.sql("primary", "SELECT sum(mismatches) FROM mlcache.instances"),
        "0"
    );
}
