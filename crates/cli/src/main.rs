//! `mlcache`: sets up and checks a host, shows a cache's state, records and simulates traces, and runs the
//! demo and benchmarks.

#![forbid(unsafe_code)]

mod bench;
mod bridge;
mod demo;
mod doctor;
mod failure;
mod install;
mod interrupt;
mod report_file;
mod server;
mod setup;
mod sim;
mod status;
mod table;
mod top;
mod trace;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

const EXAMPLES: &str = "\
Examples:
  mlcache demo                     try it, with no change to this machine
  sudo mlcache setup               put this host's PostgreSQL on the cache
  sudo -u postgres mlcache doctor  check the local instance
  mlcache top                      watch the cache";

/// A shared second cache tier for PostgreSQL.
#[derive(Parser)]
#[command(name = "mlcache", version, after_help = format!("{EXAMPLES}\n\n{}", failure::EXIT_CODES))]
enum Command {
    /// Try mlcache on three throwaway instances
    Demo(demo::Flags),
    /// Put this host's clusters on the cache: start the daemons, preload the extension, and check it all
    Setup(Box<setup::Flags>),
    /// Install the extension into a PostgreSQL
    Install(install::Flags),
    /// Check an instance from preloading to a verified round trip, say how to mend it, and whether the tier pays
    Doctor(doctor::Flags),
    /// Watch a cache's instances, partitions and hit ratios
    Top(top::Flags),
    /// Show a cache and the instances that use it
    Status(status::Flags),
    /// Record what the instances on a cache read and write, without the pages' contents
    Trace(trace::Flags),
    /// Compare policies and cache sizes on a trace
    Sim(Box<sim::Flags>),
    /// Measure mlcache on this machine
    Bench(Box<bench::Command>),
    /// Print a shell's completions for this command
    #[command(after_help = "Example: source <(mlcache completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<String> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut mlcache_config::command::<Command>(),
        "mlcache",
        &mut script,
    );
    Ok(String::from_utf8(script)?)
}

fn print(report: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{report}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn main() -> ExitCode {
    let report = match mlcache_config::parse() {
        Command::Demo(flags) => demo::run(&flags),
        Command::Setup(flags) => setup::run(&flags),
        Command::Install(flags) => install::run(&flags),
        Command::Doctor(flags) => doctor::run(&flags),
        Command::Top(flags) => top::run(&flags),
        Command::Completions { shell } => completions(shell),
        Command::Status(flags) => status::run(&flags),
        // An interrupt is how a recording ends, so it excuses no error.
        Command::Trace(flags) => trace::run(&flags).inspect_err(|_| interrupt::forget()),
        Command::Sim(flags) => sim::run(&flags),
        Command::Bench(benchmark) => bench::run(&benchmark),
    };
    match report.and_then(|report| print(&report)) {
        Ok(()) => ExitCode::SUCCESS,
        // Ctrl-C also reaches the children, so any error may be its echo.
        Err(_) if interrupt::check().is_err() => {
            eprintln!("interrupted; everything is stopped and removed");
            ExitCode::from(interrupt::EXIT_CODE)
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(failure::exit_code(&error))
        }
    }
}
