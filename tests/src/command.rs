//! Runs the `mlcache` command.

use std::process::Command;

use mlcache_install::Programs;
use serde_json::Value;

pub fn mlcache(arguments: &[&str]) -> Command {
    let mut command = Command::new(
        Programs::beside_this_one()
            .unwrap()
            .program("mlcache")
            .unwrap(),
    );
    command.args(arguments);
    command
}

/// A number from the environment, with which a test is made longer or different.
pub fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// What it printed, on standard error if it failed.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

/// The rows of `mlcache sim --json`.
#[track_caller]
pub fn simulate(arguments: &[&str]) -> Vec<Value> {
    let lines = outcome(mlcache(&["sim", "--json"]).args(arguments)).unwrap();
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}
