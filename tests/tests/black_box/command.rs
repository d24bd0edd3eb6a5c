//! The `mlcache` command.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use mlcache_tests::{Sql, Tier, eventually, mlcache, outcome};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

fn processes_in(folder: &str) -> usize {
    let folders = fs::read_dir("/proc").unwrap().flatten();
    let arguments = folders.filter_map(|process| fs::read(process.path().join("cmdline")).ok());
    arguments
        .filter(|arguments| String::from_utf8_lossy(arguments).contains(folder))
        .count()
}

#[test]
fn an_installed_copy_installs_the_extension_under_a_running_server() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let (postgres, prefix) = (&tier.sandbox.private, tier.sandbox.path().join("a prefix"));
    let mut make = Command::new("make");
    // The programs are built, and another cargo must not start within this one.
    make.args([
        "-C",
        concat!(env!("CARGO_MANIFEST_DIR"), "/.."),
        "--old-file=build",
        "install",
    ]);
    outcome(make.arg(format!("PREFIX={}", prefix.display()))).unwrap();
    assert_eq!(fs::read_dir(prefix.join("bin")).unwrap().count(), 3);

    let mut db = instance.connect().unwrap();
    db.run("DROP EXTENSION mlcache_hints");
    fs::remove_file(postgres.share.join("extension/mlcache_hints.control")).unwrap();
    assert!(
        db.error("CREATE EXTENSION mlcache_hints")
            .contains("not available")
    );

    let mut install = Command::new(prefix.join("bin/mlcache"));
    let said = outcome(
        install
            .args(["install", "--pg-config"])
            .arg(postgres.bin.join("pg_config")),
    );
    assert!(said.unwrap().contains("shared_preload_libraries"));
    assert_eq!(
        db.int("SELECT count(*) FROM pg_available_extensions WHERE name = 'mlcache_hints'"),
        1
    );
    db.run("CREATE EXTENSION mlcache_hints");
    assert_eq!(db.text("SELECT tier FROM mlcache.stats"), "up");

    let refused = outcome(&mut mlcache(&["install", "--pg-config", "/bin/true"]));
    assert!(
        refused
            .unwrap_err()
            .contains("/bin/true does not answer as pg_config does")
    );
}

#[test]
fn the_demo_refuses_a_postgresql_that_cannot_be_moved() {
    let tier = Tier::new("16MB");
    let postgres = &tier.sandbox.private;
    let answer = format!(
        "#!/bin/sh\nprintf '%s\\n' 'PostgreSQL {}' {:?} {:?} {:?}\n",
        postgres.major, postgres.bin, postgres.lib, postgres.share
    );
    let pg_config = postgres.bin.join("pg_config");
    fs::write(&pg_config, answer).unwrap();
    // It is busy while a process that another test has just forked has it open.
    eventually("it can be run", || {
        Command::new(&pg_config).output().is_ok()
    });
    let refused = outcome(mlcache(&["demo"]).env("PG_CONFIG", &pg_config)).unwrap_err();
    assert!(refused.contains("at fixed paths"), "{refused}");
}

#[test]
fn status_shows_the_instances_as_text_or_json() {
    let (mut tier, name) = (Tier::under("mc2", "16MB"), "red\u{1b}[31m");
    let _instance = tier.instance(&[("mlcache.instance_name", name)]);
    let mut direct = mlcache(&["status", "--server", tier.server.address()]);
    let text = outcome(&mut direct).unwrap();
    assert!(
        text.contains("policy mc2") && text.contains(r"red\u{1b}[31m"),
        "{text}"
    );

    let json = outcome(mlcache(&["status", "--json"]).env("MLCACHE_SOCKET", tier.proxy.socket()));
    let json: Value = serde_json::from_str(&json.unwrap()).unwrap();
    assert_eq!(json["instances"][0]["instance"], name);
    assert_eq!(json["instances"][0]["share"], 1.0);

    tier.server.stop(Signal::SIGTERM).unwrap();
    assert!(
        outcome(&mut direct)
            .unwrap_err()
            .contains(tier.server.address())
    );
}

#[test]
fn without_docker_a_kept_demo_compares_on_the_model_and_runs_until_it_is_stopped() {
    // Docker's client finds no daemon in an empty folder.
    let empty = tempfile::TempDir::new().unwrap();
    let nowhere = format!("unix://{}/docker.sock", empty.path().display());
    let mut demo = mlcache(&["demo", "--keep", "--quick"]);
    let report = outcome(demo.env("DOCKER_HOST", nowhere)).unwrap();
    let lines = |with: &'static str| report.lines().filter(move |line| line.contains(with));
    let paste = |line: &str| outcome(Command::new("sh").args(["-c", line]));
    let query = "-Atc 'SELECT count(*) FROM mlcache.instances'";
    let answers = Vec::from_iter(lines("psql").map(|psql| paste(&format!("{psql} {query}"))));
    let stop = lines("--stop").next().unwrap();
    paste(stop).unwrap();

    assert_eq!(answers, vec![Ok("3\n".to_owned()); 3]);
    assert_eq!(lines(" 3 x ").count(), 3, "{report}");
    assert!(
        report.contains("times the lookups") && report.contains("MODEL"),
        "{report}"
    );
    let folder = stop.split_once("--stop ").unwrap().1;
    assert!(!Path::new(folder).exists() && processes_in(folder) == 0);
    assert!(
        paste(stop)
            .unwrap_err()
            .contains("not the folder of a kept demo")
    );
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let mut demo = mlcache(&["demo", "--model", "--quick"])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stderr.take().unwrap()).lines();
    let first = lines.next().unwrap().unwrap();
    let folder = first.rsplit_once(", in ").unwrap().1;
    eventually("the three clones are running", || processes_in(folder) >= 3);
    kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(130));
    assert!(!Path::new(folder).exists() && processes_in(folder) == 0);
}
