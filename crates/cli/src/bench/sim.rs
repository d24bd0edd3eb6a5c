//! The simulator's speed on one core, from a file of one block a line.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use mlcache_policy::PolicyName;
use mlcache_simulator::{Experiment, count_blocks};
use mlcache_trace::{Columns, Event, Generator, Source};
use rayon::ThreadPoolBuilder;
use tempfile::NamedTempFile;

use crate::{interrupt, table};

const WORKLOAD: &str = "zipf:1000000";
const REQUESTS: u64 = 5_000_000;
const CAPACITIES: [u32; 3] = [1000, 16_384, 100_000];
const ROUNDS: usize = 5;

pub fn run() -> anyhow::Result<String> {
    interrupt::catch()?;
    let file = write_trace()?;
    let one_core = ThreadPoolBuilder::new().num_threads(1).build()?;
    one_core.install(|| measure(file.path()))
}

fn write_trace() -> anyhow::Result<NamedTempFile> {
    let mut file = BufWriter::new(NamedTempFile::new()?);
    let mix = WORKLOAD.parse().map_err(anyhow::Error::msg)?;
    let mut generator = Generator::new(&[mix], REQUESTS, 1);
    while let Some(event) = generator.next()? {
        if let Event::Read(request, _) = event {
            // Numbers of up to seven digits, as in most traces.
            writeln!(file, "{}", request.block.0 % (1 << 23))?;
        }
    }
    Ok(file.into_inner()?)
}

/// The contenders take turns. `None` is the peer, which reads the file and counts its blocks.
fn measure(path: &Path) -> anyhow::Result<String> {
    let runs = [PolicyName::Lru, PolicyName::Mc2]
        .map(|policy| CAPACITIES.map(|blocks| Some((policy, blocks))));
    let runs = [&[None], runs.as_flattened()].concat();
    let mut rates = vec![Vec::new(); runs.len()];
    for _ in 0..ROUNDS {
        for (run, rates) in runs.iter().zip(&mut rates) {
            interrupt::check()?;
            let started = Instant::now();
            let source = &mut *mlcache_trace::open(path, &Columns::default())?;
            match *run {
                None => _ = count_blocks(source, |_| {})?,
                Some((policy, blocks)) => {
                    let experiment = Experiment {
                        contenders: vec![policy.into()],
                        sizes: vec![vec![blocks; 2]],
                        ..Experiment::default()
                    };
                    experiment.run(source, |_, _| {})?;
                }
            }
            rates.push(REQUESTS as f64 / started.elapsed().as_secs_f64() / 1e6);
        }
    }
    rates
        .iter_mut()
        .for_each(|rates| rates.sort_by(f64::total_cmp));
    let peer = rates[0][ROUNDS / 2];
    let row = |(run, rates): (&Option<(PolicyName, u32)>, &Vec<f64>)| {
        let (median, name) = (
            rates[ROUNDS / 2],
            run.map(|(policy, blocks)| format!("{policy} at {blocks},{blocks}")),
        );
        [
            name.unwrap_or_else(|| "counting the distinct blocks".to_owned()),
            format!("{median:.1}"),
            format!("{:.1}-{:.1}", rates[0], rates[ROUNDS - 1]),
            format!("{:.2}", peer / median),
        ]
    };
    let header = ["", "million requests/s", "range", "times the count"];
    Ok(table::render(header, 1, runs.iter().zip(&rates).map(row)))
}
