//! Drives instances with `sysbench` or `pgbench`, on the tables that those programs make.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, bail, ensure};
use mlcache_sandbox::{Instance, Process, Sandbox, Signal};
use mlcache_workloads::Workload;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;

use super::catalog::write_name;
use super::clients::Outcome;
use crate::Load;
use crate::driver::{Stop, Tally};

/// With both indexes, these take as much space as 100,000 of pgbench's accounts.
const SYSBENCH_ROWS_PER_SCALE: u32 = 59_000;
const PGBENCH_SCAN: &str = "SELECT sum(abalance) FROM pgbench_accounts;\n";
/// For a program that is stopped from outside.
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriverKind {
    /// mlcache's own, which runs every workload and checks the answers
    Builtin,
    /// Its oltp_point_select with uniform keys, for lookups only
    Sysbench,
    /// Its select-only script for lookups, and a sum over its accounts for scans
    Pgbench,
}

impl fmt::Display for DriverKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

/// A running program, with its output and its working files in a folder of its own.
struct Program {
    process: Process,
    folder: PathBuf,
}

impl Program {
    fn start(sandbox: &Sandbox, instance: &Instance, mut command: Command) -> anyhow::Result<Self> {
        let name = format!("{}-driver", instance.name());
        if sandbox.path().join(&name).exists() {
            fs::remove_dir_all(sandbox.path().join(&name))?;
        }
        let folder = sandbox.postgres_folder(&name)?;
        command.current_dir(&folder);
        let (process, ()) =
            Process::start(command, &folder.join("output"), Signal::SIGKILL, |_| {
                Some(())
            })?;
        Ok(Self { process, folder })
    }

    /// What it printed, once it has ended.
    fn output(&mut self) -> anyhow::Result<Option<String>> {
        let Some(status) = self.process.ending()? else {
            return Ok(None);
        };
        let output = fs::read_to_string(self.folder.join("output"))?;
        ensure!(status.success(), "it has failed ({status}):\n{output}");
        Ok(Some(output))
    }

    async fn finish(&mut self) -> anyhow::Result<String> {
        loop {
            match self.output()? {
                Some(output) => return Ok(output),
                None => tokio::time::sleep(POLL).await,
            }
        }
    }
}

/// The number with this place among those that follow `label` on its line.
fn number_after(label: &str, place: usize, output: &str) -> anyhow::Result<f64> {
    let line = output
        .split_once(label)
        .and_then(|(_, rest)| rest.lines().next());
    let words = line.unwrap_or_default().split([' ', '(']);
    let number = words.filter_map(|word: &str| word.parse().ok()).nth(place);
    number.with_context(|| format!("it printed no \"{label}\":\n{output}"))
}

/// The third field of each line in pgbench's log is a latency in microseconds.
fn logged_p99_ms(folder: &Path) -> anyhow::Result<f64> {
    let mut micros = Tally::histogram();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry
            .file_name()
            .to_string_lossy()
            .starts_with("pgbench_log")
        {
            for line in fs::read_to_string(entry.path())?.lines() {
                micros += line.split(' ').nth(2).unwrap_or_default().parse::<u64>()?;
            }
        }
    }
    Ok(micros.value_at_quantile(0.99) as f64 / 1e3)
}

impl DriverKind {
    pub fn can_run(self, workload: &Workload) -> bool {
        matches!(
            (self, workload),
            (Self::Builtin, _)
                | (_, Workload::Lookups { .. })
                | (Self::Pgbench, Workload::Scans { .. })
        )
    }

    fn scale(self, workload: &Workload) -> anyhow::Result<u32> {
        match workload {
            Workload::Lookups { scale } | Workload::Scans { scale } => Ok(*scale),
            other => bail!("{self} has no form of {other}"),
        }
    }

    fn sysbench(
        self,
        load: &Load,
        sandbox: &Sandbox,
        instance: &Instance,
    ) -> anyhow::Result<Command> {
        let rows = self.scale(&load.workload)? * SYSBENCH_ROWS_PER_SCALE;
        let mut command = sandbox.postgres_command("sysbench");
        command.args([
            "oltp_point_select",
            "--db-driver=pgsql",
            "--pgsql-db=postgres",
            "--rand-type=uniform",
        ]);
        command.arg(format!("--pgsql-host={}", instance.host().display()));
        command.args([
            format!("--pgsql-user={}", Instance::USER),
            format!("--table-size={rows}"),
        ]);
        Ok(command)
    }

    pub(super) async fn load(
        self,
        load: &Load,
        sandbox: &Sandbox,
        instance: &Instance,
        client: &Client,
    ) -> anyhow::Result<()> {
        let (mut command, arguments) = match self {
            Self::Builtin => return load.workload.load(client, load.seed).await,
            Self::Sysbench => (
                self.sysbench(load, sandbox, instance)?,
                vec!["prepare".to_owned()],
            ),
            Self::Pgbench => {
                let scale = format!("--scale={}", self.scale(&load.workload)?);
                (
                    instance.tool("pgbench"),
                    vec!["--initialize".to_owned(), "--quiet".to_owned(), scale],
                )
            }
        };
        command.args(arguments);
        let program = Program::start(sandbox, instance, command);
        let mut program = program
            .with_context(|| format!("--driver {self} needs that program to be installed"))?;
        program.finish().await.context(self)?;
        Ok(client.batch_execute("VACUUM (FREEZE, ANALYZE)").await?)
    }

    fn command(
        self,
        load: &Load,
        sandbox: &Sandbox,
        instance: &Instance,
        seed: u64,
        stop: Stop,
    ) -> anyhow::Result<Command> {
        let time = if let Stop::After(time) = stop {
            time
        } else {
            LONGEST_RUN
        };
        let time = format!("--time={}", time.as_secs_f64().ceil());
        // To sysbench, a seed of 0 means the clock.
        let seed = seed % u64::from(i32::MAX.cast_unsigned()) + 1;
        if self == Self::Sysbench {
            let mut command = self.sysbench(load, sandbox, instance)?;
            command.args([
                time,
                format!("--threads={}", load.clients),
                format!("--rand-seed={seed}"),
            ]);
            command.args(["--percentile=99", "run"]);
            return Ok(command);
        }
        let mut command = instance.tool("pgbench");
        command.args([
            time,
            format!("--client={}", load.clients),
            format!("--random-seed={seed}"),
        ]);
        command.args(["--no-vacuum", "--protocol=prepared"]);
        command.args(matches!(stop, Stop::After(_)).then_some("--log"));
        if let Workload::Scans { .. } = load.workload {
            let script = sandbox.path().join(format!("{}-scan.sql", instance.name()));
            fs::write(&script, PGBENCH_SCAN)?;
            fs::set_permissions(&script, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
            command.arg("--file").arg(script);
        } else {
            command.arg("--select-only");
        }
        Ok(command)
    }

    /// Runs one program for each instance. The p99 is that of the slowest instance. A run that is
    /// stopped from outside has no figures.
    pub(super) async fn drive(
        self,
        load: &Load,
        sandbox: &Sandbox,
        instances: &[Instance],
        seed: u64,
        stop: Stop,
        tally: &RefCell<Tally>,
    ) -> anyhow::Result<Outcome> {
        let mut programs = Vec::new();
        for (instance, number) in instances.iter().zip(0..) {
            let seed = seed
                .wrapping_mul(instances.len() as u64)
                .wrapping_add(number);
            programs.push(Program::start(
                sandbox,
                instance,
                self.command(load, sandbox, instance, seed, stop)?,
            )?);
        }
        let mut outcome = Outcome::default();
        if let Stop::Told = stop {
            while !tally.borrow().is_over {
                for program in &mut programs {
                    program.output().context(self)?;
                }
                tokio::time::sleep(POLL).await;
            }
            return Ok(outcome);
        }
        for program in &mut programs {
            let output = program.finish().await.context(self)?;
            let number =
                |label: &str, place: usize| number_after(label, place, &output).context(self);
            let (count, per_second, p99_ms) = match self {
                Self::Sysbench => (
                    number("transactions:", 0)?,
                    number("transactions:", 1)?,
                    number("99th percentile:", 0)?,
                ),
                _ => (
                    number("actually processed:", 0)?,
                    number("tps =", 0)?,
                    logged_p99_ms(&program.folder)?,
                ),
            };
            outcome.transactions += count as u64;
            outcome.per_second += per_second;
            outcome.p99_ms = outcome.p99_ms.max(p99_ms);
        }
        Ok(outcome)
    }
}
