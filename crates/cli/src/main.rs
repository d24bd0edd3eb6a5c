//! `mlcache`: installs the extension, shows a cache's state, records and simulates traces, and runs the
//! demo and benchmarks.

#![forbid(unsafe_code)]

mod bench;
mod bridge;
mod demo;
mod install;
mod interrupt;
mod report_file;
mod server;
mod sim;
mod status;
mod table;
mod trace;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

/// A shared second cache tier for PostgreSQL.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Try mlcache on three throwaway instances
    Demo(demo::Flags),
    /// Install the extension into a PostgreSQL
    Install(install::Flags),
    /// Show a cache and the instances that use it
    Status(status::Flags),
    /// Record what the instances on a cache read and write, without the pages' contents
    Trace(trace::Flags),
    /// Compare policies and cache sizes on a trace
    Sim(Box<sim::Flags>),
    /// Measure mlcache on this machine
    #[command(subcommand)]
    Bench(Box<bench::Benchmark>),
}

fn main() -> ExitCode {
    let report = match mlcache_config::parse() {
        Command::Demo(flags) => demo::run(&flags),
        Command::Install(flags) => install::run(&flags),
        Command::Status(flags) => status::run(&flags),
        // An interrupt is how a recording ends, so it excuses no error.
        Command::Trace(flags) => trace::run(&flags).inspect_err(|_| interrupt::forget()),
        Command::Sim(flags) => sim::run(&flags),
        Command::Bench(benchmark) => bench::run(&benchmark),
    };
    let printed = report.and_then(|report| match writeln!(io::stdout(), "{report}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    });
    match printed {
        Ok(()) => ExitCode::SUCCESS,
        // Ctrl-C also reaches the children, so any error may be its echo.
        Err(_) if interrupt::check().is_err() => {
            eprintln!("interrupted; everything is stopped and removed");
            ExitCode::from(interrupt::EXIT_CODE)
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
