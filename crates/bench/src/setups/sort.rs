//! A large sort in the middle of a run, which shows whether the server gives memory back in time.

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, Row};

use super::Options;
use super::contestant::Watch;
use crate::driver::Target;
use crate::session::connect;

/// What a row of the query below takes in a sort's memory.
const ROW_BYTES: u64 = 260;
const RECOVERED_SHARE: f64 = 0.9;
/// After the sort's end.
pub const LONGEST_RECOVERY_SECONDS: f64 = 120.0;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Recovery {
    /// The processes that the kernel has killed for lack of memory.
    pub oom_kills: u64,
    /// As PostgreSQL reports it.
    pub sort_bytes: u64,
    pub sort_seconds: f64,
    pub hits_per_second_before: f64,
    /// From the sort's end to the end of the first second with 90% of those hits. `None` if there was none.
    pub recovery_seconds: Option<f64>,
}

/// Returns the memory that it took.
async fn sort(client: &Client, bytes: u64) -> anyhow::Result<u64> {
    client
        .batch_execute(&format!("SET work_mem = '{}kB'", (2 * bytes) >> 10))
        .await?;
    let query = format!(
        "EXPLAIN (ANALYZE, TIMING OFF)
         SELECT md5(n::text), repeat('x', 150) || n FROM (SELECT generate_series(1, {}) AS n) numbers ORDER BY 1",
        bytes / ROW_BYTES
    );
    let kilobytes = |row: &Row| {
        let (_, size) = row.get::<_, &str>(0).split_once("Memory: ")?;
        size.strip_suffix("kB")?.parse::<u64>().ok()
    };
    let plan = client.query(&query, &[]).await?;
    Ok(plan
        .iter()
        .find_map(kilobytes)
        .context("the sort did not stay in memory")?
        << 10)
}

pub async fn disturb(
    watch: &mut Watch<'_>,
    target: &Target,
    bytes: u64,
    options: &Options,
) -> anyhow::Result<Recovery> {
    while watch.so_far().seconds < options.duration.as_secs_f64() {
        watch.tick().await?;
    }
    let before = watch.so_far();
    let mut recovery = Recovery {
        hits_per_second_before: before.tier_hits / before.seconds,
        ..Recovery::default()
    };

    let (client, started) = (connect(&target.address).await?, std::time::Instant::now());
    let mut sorting = Box::pin(sort(&client, bytes));
    recovery.sort_bytes = loop {
        tokio::select! {
            sorted = &mut sorting => break sorted?,
            ticked = watch.tick() => ticked?,
        };
    };
    recovery.sort_seconds = started.elapsed().as_secs_f64();
    // Its backend ends with the connection, and so all of its memory is free again.
    drop(sorting);
    drop(client);

    loop {
        let second = watch.tick().await?;
        let seconds = started.elapsed().as_secs_f64() - recovery.sort_seconds;
        if second.tier_hits / second.seconds >= RECOVERED_SHARE * recovery.hits_per_second_before {
            recovery.recovery_seconds = Some(seconds);
            return Ok(recovery);
        }
        if seconds >= LONGEST_RECOVERY_SECONDS || watch.has_lost_a_process()? {
            return Ok(recovery);
        }
    }
}
