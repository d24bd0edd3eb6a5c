//! How long an instance takes after a restart to reach 90% of its throughput before it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::ensure;
use mlcache_bench::{ModelHost, ModelVolume};
use mlcache_sandbox::{Instance, Sandbox, Signal};

use super::traffic::{self, Traffic};
use crate::table;

/// 300MB with the index. Each contender has 360MB of cache in all.
const ROWS: i32 = 2_000_000;
const CACHE_MB: u64 = 360;
const SERVER_MB: u64 = 320;
const TICK: Duration = Duration::from_millis(100);
const WINDOW_TICKS: usize = 5;
const STEADY_SPAN: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Contender {
    Stock,
    Autoprewarm,
    /// With a quarter as `shared_buffers`, on a host that keeps its OS cache.
    StockKeepingOsCache,
    Tier,
    TierAfterCrash,
}

const CONTENDERS: [(&str, Contender); 5] = [
    ("stock", Contender::Stock),
    ("stock with autoprewarm", Contender::Autoprewarm),
    ("stock, OS cache kept", Contender::StockKeepingOsCache),
    ("mlcache", Contender::Tier),
    ("mlcache after a crash", Contender::TierAfterCrash),
];

pub fn run(sandbox: &Sandbox) -> anyhow::Result<String> {
    let origin = traffic::origin(sandbox, ROWS)?;
    let mut results = Vec::new();
    for (number, (name, contender)) in CONTENDERS.into_iter().enumerate() {
        let instance = origin.clone_as(&format!("restarted-{number}"))?;
        results.push((name, measure(sandbox, instance, contender)?));
    }
    let (_, (_, stock)) = results[0];
    let row = |&(name, (steady, took)): &(&str, (f64, Duration))| {
        [
            name.to_owned(),
            format!("{steady:.0}"),
            format!("{:.1}", took.as_secs_f64()),
            format!("{:.2}", took.div_duration_f64(stock)),
        ]
    };
    let header = ["", "steady txn/s", "seconds to 90%", "times stock's"];
    let table = table::render(header, 1, results.iter().map(row));
    Ok(format!(
        "{table}\n\nThe volume is a model. The time counts from starting PostgreSQL."
    ))
}

fn measure(
    sandbox: &Sandbox,
    mut instance: Instance,
    contender: Contender,
) -> anyhow::Result<(f64, Duration)> {
    let (libraries, buffers_mb, server_mb) = match contender {
        Contender::Stock => ("", CACHE_MB - 8, 0),
        Contender::Autoprewarm => ("pg_prewarm", CACHE_MB - 8, 0),
        Contender::StockKeepingOsCache => ("", CACHE_MB / 4, 0),
        Contender::Tier | Contender::TierAfterCrash => {
            ("mlcache_hints", CACHE_MB - SERVER_MB - 8, SERVER_MB)
        }
    };
    let server = (server_mb > 0).then(|| sandbox.server(&["--memory", &format!("{server_mb}MB")]));
    let server = server.transpose()?;
    if let Some(server) = &server {
        instance.set(&[("mlcache.proxy_socket", &server.socket().to_string_lossy())]);
    }
    instance.unset("mlcache.survey_rate").set(&[
        ("shared_preload_libraries", libraries),
        ("shared_buffers", &format!("{buffers_mb}MB")),
    ]);
    let (volume, os_cache) = (
        ModelVolume::new(sandbox)?,
        (CACHE_MB - buffers_mb - server_mb) << 20,
    );
    let host = volume.attach(&mut instance, os_cache)?;
    sandbox.sync()?;
    instance.start()?;
    let traffic = Traffic::start(&instance, ROWS, 1)?;
    warm_up(&traffic, &host)?;
    let steady = traffic.sample(STEADY_SPAN)?.per_second;
    traffic.stop()?;

    match contender {
        Contender::TierAfterCrash => instance.crash(Signal::SIGQUIT)?,
        _ => instance.stop()?,
    }
    if contender != Contender::StockKeepingOsCache {
        volume.attach(&mut instance, os_cache)?;
    }
    let started = Instant::now();
    instance.start()?;
    let traffic = Traffic::start(&instance, ROWS, 2)?;
    let took = start_of_first_window(&traffic, 0.9 * steady, started)?;
    traffic.stop()?;
    instance.remove()?;
    Ok((steady, took))
}

/// Until a second brings hardly fewer disk reads than the one before, and the volume is not the limit.
fn warm_up(traffic: &Traffic, host: &ModelHost) -> anyhow::Result<()> {
    const BUSY_READS: u64 = 2000;
    let (started, mut last) = (Instant::now(), u64::MAX);
    while started.elapsed() < PATIENCE {
        let before = host.disk_reads()?;
        traffic.sample(Duration::from_secs(1))?;
        let reads = host.disk_reads()? - before;
        if reads < BUSY_READS && reads + 10 >= last - last / 10 {
            break;
        }
        last = reads;
    }
    Ok(())
}

fn start_of_first_window(
    traffic: &Traffic,
    per_second: f64,
    started: Instant,
) -> anyhow::Result<Duration> {
    let mut window = VecDeque::new();
    loop {
        ensure!(
            started.elapsed() < PATIENCE,
            "the throughput was not back after {PATIENCE:?}"
        );
        window.push_back((started.elapsed(), traffic.sample(TICK)?.per_second));
        let mean = window.iter().map(|(_, rate)| rate).sum::<f64>() / WINDOW_TICKS as f64;
        if window.len() == WINDOW_TICKS
            && let Some((start, _)) = window.pop_front()
            && mean >= per_second
        {
            return Ok(start);
        }
    }
}
