//! A daemon's start and end.

use std::fmt::Display;
use std::io::{IsTerminal, stderr};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use mlcache_config::HostPort;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing::{error, info};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Clone, PartialEq, clap::Args)]
pub struct WatchFlags {
    /// Serve /metrics for Prometheus, and /health, over plain HTTP at this address
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<HostPort>,
    /// The least important messages to log
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,
    /// How to write the log, on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

/// Flags that parse, and that no second try could use. The exit code tells systemd not to make one.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongFlags(String);

impl WrongFlags {
    /// As clap's, for flags that do not parse.
    const EXIT_CODE: u8 = 2;

    pub fn new(why: impl Display) -> Self {
        Self(why.to_string())
    }
}

pub fn run(flags: WatchFlags, daemon: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    let filter = match flags.log_level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // Libraries may complain of every failed page.
    let others = if flags.log_level == LogLevel::Debug {
        LevelFilter::WARN
    } else {
        LevelFilter::OFF
    };
    let sources = Targets::new()
        .with_target("mlcache", filter)
        .with_default(others);
    let log = tracing_subscriber::fmt()
        .with_max_level(filter)
        .with_target(false)
        .with_ansi(stderr().is_terminal())
        .with_writer(stderr);
    match flags.log_format {
        LogFormat::Text => log.finish().with(sources).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(sources).init(),
    }
    crate::buffers::free_large_ones_at_once();
    // Each backend has a connection. Under a lower limit, the ones beyond it simply miss.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(daemon);
        // Dropping the runtime would wait for a name lookup that hangs.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => {
            info!("stopped");
            ExitCode::SUCCESS
        }
        Err(error) => {
            match flags.log_format {
                LogFormat::Text => eprintln!("error: {error:#}"),
                LogFormat::Json => error!("{error:#}"),
            }
            match error.is::<WrongFlags>() {
                true => ExitCode::from(WrongFlags::EXIT_CODE),
                false => ExitCode::FAILURE,
            }
        }
    }
}

/// Resolves on SIGTERM or SIGINT. Both are caught from the moment of this call.
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// SIGHUP, which is caught from the moment that this is made.
pub struct Reloads(Signal);

impl Reloads {
    pub fn catch() -> std::io::Result<Self> {
        signal(SignalKind::hangup()).map(Self)
    }

    pub async fn wait(&mut self) {
        self.0.recv().await;
    }

    /// Has `apply` take the flags as they are now. The log says how it went.
    pub async fn apply<T: Parser>(apply: impl AsyncFnOnce(T) -> anyhow::Result<()>) {
        let outcome = match mlcache_config::parse_again() {
            Ok(flags) => apply(flags).await,
            Err(why) => Err(anyhow::Error::msg(why)),
        };
        match outcome {
            Ok(()) => info!("reloaded"),
            Err(cause) => error!(cause = ?format!("{cause:#}"), "the reload failed; still serving"),
        }
    }
}

pub async fn every_second(mut chore: impl FnMut()) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        chore();
    }
}
