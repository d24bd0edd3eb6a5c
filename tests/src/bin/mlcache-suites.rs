//! Runs PostgreSQL's regression and isolation suites without the extension and with it, and compares
//! every test's output. `make test-suites` gets the suites and runs this.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tier};

struct Suite {
    folder: &'static str,
    driver: &'static str,
    schedule: &'static str,
}

const SUITES: [Suite; 2] = [
    Suite {
        folder: "regress",
        driver: "pg_regress",
        schedule: "parallel_schedule",
    },
    Suite {
        folder: "isolation",
        driver: "pg_isolation_regress",
        schedule: "isolation_schedule",
    },
];

struct Run {
    outputs: BTreeMap<String, Vec<u8>>,
    failed: BTreeSet<String>,
}

fn main() {
    let source = PathBuf::from(std::env::args_os().nth(1).expect("give the suites' folder"));
    let tier = Tier::new("512MB");
    let mut origin = tier.instance(&[]);
    origin.stop().unwrap();
    for name in ["autovacuum", "jit", "max_parallel_workers_per_gather"] {
        origin.unset(name);
    }
    origin.set(&[("shared_buffers", "2MB"), ("mlcache.verify", "1")]);
    let mut differing = Vec::new();
    for suite in &SUITES {
        let [stock, with_tier] = ["", "mlcache_hints"].map(|libraries| {
            let mut instance = origin.clone_as("suite").unwrap();
            instance
                .set(&[("shared_preload_libraries", libraries)])
                .start()
                .unwrap();
            let run = suite.run(&source, &instance, &tier);
            if !libraries.is_empty() {
                let mut db = instance.connect().unwrap();
                let (hits, mismatches) = (db.stat("server_hits"), db.stat("mismatches"));
                println!("{}: {hits} hits, {mismatches} mismatches", suite.folder);
                assert!(hits > 0 && mismatches == 0);
            }
            instance.remove().unwrap();
            run
        });
        let (name, tests) = (suite.folder, stock.outputs.len());
        println!(
            "{name}: {tests} tests; failed on stock {:?}, with mlcache {:?}",
            stock.failed, with_tier.failed
        );
        assert!(
            stock.failed.len() * 10 < tests,
            "the suite does not fit this PostgreSQL"
        );
        // A test that passes may have several right outputs.
        for (test, output) in &stock.outputs {
            let theirs = with_tier.outputs.get(test);
            if theirs.is_none() || with_tier.failed.contains(test) && theirs != Some(output) {
                let kept = |side: &str| source.join(format!("{test}.{side}.out"));
                fs::write(kept("stock"), output).unwrap();
                fs::write(kept("mlcache"), theirs.map_or(&[][..], Vec::as_slice)).unwrap();
                differing.push(kept("*"));
            }
        }
    }
    assert!(differing.is_empty(), "these outputs differ: {differing:?}");
}

impl Suite {
    fn run(&self, source: &Path, instance: &Instance, tier: &Tier) -> Run {
        let (inputs, outputs) = (tier.sandbox.path().join(self.folder), instance.host());
        let mut copy = tier.sandbox.command("cp");
        assert!(
            copy.arg("-r")
                .arg(source.join(self.folder))
                .arg(tier.sandbox.path())
                .status()
                .unwrap()
                .success()
        );
        let system = &tier.sandbox.system;
        let driver = system
            .lib
            .join("pgxs/src/test")
            .join(self.folder)
            .join(self.driver);
        let mut command = instance.tool(driver.to_str().unwrap());
        for (flag, path) in [
            ("--bindir", system.bin.as_path()),
            ("--inputdir", &inputs),
            ("--dlpath", &inputs),
            ("--outputdir", outputs),
            ("--schedule", &inputs.join(self.schedule)),
        ] {
            command.arg(flag).arg(path);
        }
        // More at once would pin all of the 256 buffers.
        let output = command.arg("--max-connections=3").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.code().is_some_and(|code| code < 2),
            "{report}{output:?}"
        );
        let failed = report
            .lines()
            .filter_map(|line| line.split_once("... FAILED")?.0.split_whitespace().last());
        let results = fs::read_dir(outputs.join("results"))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let results = results.filter(|path| path.extension().is_some_and(|ending| ending == "out"));
        let named = |path: PathBuf| {
            (
                path.file_stem().unwrap().to_string_lossy().into_owned(),
                fs::read(&path).unwrap(),
            )
        };
        Run {
            outputs: results.map(named).collect(),
            failed: failed.map(str::to_owned).collect(),
        }
    }
}
