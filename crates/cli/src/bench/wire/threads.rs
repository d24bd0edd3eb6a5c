//! What the server's threads do to its policy's hits. They change only the order of requests.
//!
//! Instances read skewed pages of four times the cache, all at once, and fill the misses that the server wants.

use std::thread;
use std::time::Instant;

use anyhow::anyhow;
use mlcache_client::Connection;
use mlcache_policy::{Arrival, ReadMode};
use mlcache_protocol::{
    Fork, InstanceId, Kind, Offer, Page, PageName, PageRequest, ReadItem, Source,
};
use mlcache_sandbox::Sandbox;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::bench::pages::{self, deadline};
use crate::bench::rounds::Rounds;
use crate::table::{self, percent};

const THREADS: [&str; 3] = ["1", "2", "8"];
const INSTANCES: u64 = 8;
const READS_EACH: u32 = 4000;
const MEMORY: &str = "16MB";
const BLOCKS: u32 = 8000;

struct Measured {
    hit_ratio: f64,
    reads_per_second: f64,
}

/// Returns its hits.
fn read(address: &str, instance: u64, names: &[PageRequest]) -> anyhow::Result<u32> {
    let mut connection = Connection::tcp(address, InstanceId(instance), deadline())?;
    let (mut random, mut page, mut body, mut hits) =
        (StdRng::seed_from_u64(instance), Page::ZEROS, Vec::new(), 0);
    for _ in 0..READS_EACH {
        let block = (random.random::<f64>().powi(4) * f64::from(BLOCKS)) as u32;
        let name = names[block as usize];
        let (source, _) = connection.read_page(
            &ReadItem::new(name, ReadMode::Read, false),
            &mut page,
            deadline(),
        )?;
        hits += u32::from(source.is_hit());
        if source == Source::Wanted {
            body.clear();
            Offer::new(name, Arrival::Fill(ReadMode::Read), false)
                .write(&mut body, &pages::content(block));
            connection.send(Kind::Store, &body, deadline())?;
        }
    }
    Ok(hits)
}

fn measure(sandbox: &Sandbox, threads: &str, names: &[PageRequest]) -> anyhow::Result<Measured> {
    let server = sandbox.server(&[
        "--memory",
        MEMORY,
        "--threads",
        threads,
        "--direct-reads",
        "off",
    ])?;
    let (address, started) = (server.address(), Instant::now());
    let hits = thread::scope(|scope| {
        let readers = Vec::from_iter(
            (0..INSTANCES).map(|each| scope.spawn(move || read(address, each, names))),
        );
        let hits = readers
            .into_iter()
            .map(|reader| reader.join().map_err(|_| anyhow!("a client panicked"))?);
        hits.sum::<anyhow::Result<u32>>()
    })?;
    let reads = INSTANCES as f64 * f64::from(READS_EACH);
    Ok(Measured {
        hit_ratio: f64::from(hits) / reads,
        reads_per_second: reads / started.elapsed().as_secs_f64(),
    })
}

pub fn run(sandbox: &Sandbox, rounds: u32) -> anyhow::Result<String> {
    let names = Vec::from_iter((0..BLOCKS).map(|block| PageRequest {
        name: PageName::new(pages::range(1), Fork::Main, block),
        digest: pages::content(block).digest(),
    }));
    let rounds = Rounds::run(rounds, THREADS.len(), |each| {
        measure(sandbox, THREADS[each], &names)
    })?;
    let rows = THREADS.iter().enumerate().map(|(each, threads)| {
        [
            (*threads).to_owned(),
            percent(Some(rounds.median(|round| round[each].hit_ratio))),
            format!("{:.0}", rounds.median(|round| round[each].reads_per_second)),
            rounds.ratio(|round| round[each].reads_per_second / round[0].reads_per_second),
        ]
    });
    Ok(table::render(
        ["--threads", "hits", "reads/s", "times the first"],
        1,
        rows,
    ))
}
