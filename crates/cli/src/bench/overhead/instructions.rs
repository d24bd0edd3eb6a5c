//! The instructions that a backend runs for a prepared lookup, as valgrind's callgrind counts them.
//! Unlike a time, the count does not depend on what else the machine is doing.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mlcache_sandbox::{Instance, Sandbox};
use postgres::{Client, Statement};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{interrupt, table};

const LOOKUP: &str = "SELECT abalance FROM pgbench_accounts WHERE aid = $1";
const LOOKUPS: u32 = 1000;
/// Where the rows are found, and how many keys are drawn from for that, with 16MB of `shared_buffers`.
const PLACES: [(&str, i32); 2] = [("in shared_buffers", 1000), ("in the OS cache", 1_000_000)];
/// Callgrind writes its counts to a new file, and starts again, whenever a backend calls this function.
const MARK: &str = "pg_backend_pid";
/// The extension needs a few seconds of a load to see that it has nothing to do.
const LEAST_WARMUP: Duration = Duration::from_secs(3);
const MOST_WARMUP: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Stock,
    Down,
    Off,
    Up,
}

const CASES: [(Case, &str); 4] = [
    (Case::Stock, "stock"),
    (Case::Down, "the tier down"),
    (Case::Off, "mlcache.enabled off"),
    (Case::Up, "the tier up, all data in RAM"),
];

struct Backend {
    client: Client,
    lookup: Statement,
    /// Where callgrind writes.
    folder: PathBuf,
    marks: u32,
}

impl Backend {
    fn look_up(&mut self, count: u32, keys: i32, seed: u64) -> anyhow::Result<()> {
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..count {
            interrupt::check()?;
            self.client
                .query_one(&self.lookup, &[&random.random_range(1..=keys)])?;
        }
        Ok(())
    }

    /// Returns the instructions since the last mark.
    fn mark(&mut self) -> anyhow::Result<f64> {
        let id: i32 = self
            .client
            .query_one(&format!("SELECT {MARK}()"), &[])?
            .get(0);
        self.marks += 1;
        let file = self.folder.join(format!("{id}.{}", self.marks));
        let counts = fs::read_to_string(&file)
            .with_context(|| format!("callgrind did not write {}", file.display()))?;
        let total = counts
            .lines()
            .find_map(|line: &str| line.strip_prefix("totals: "));
        Ok(total.context("callgrind wrote no total")?.trim().parse()?)
    }

    /// The difference between twice as many lookups and once as many leaves out what a mark costs.
    fn instructions(&mut self, keys: i32) -> anyhow::Result<f64> {
        self.look_up(3 * LOOKUPS, keys, 0)?;
        self.mark()?;
        self.look_up(LOOKUPS, keys, 1)?;
        let once = self.mark()?;
        self.look_up(2 * LOOKUPS, keys, 2)?;
        Ok((self.mark()? - once) / f64::from(LOOKUPS))
    }
}

fn callgrind(folder: &Path) -> Vec<OsString> {
    // A percent sign in the folder's name must not be taken for a placeholder.
    let folder = folder.display().to_string().replace('%', "%%");
    let words = [
        "valgrind --tool=callgrind --quiet --vgdb=no --dump-line=no"
            .split(' ')
            .map(str::to_owned)
            .collect(),
        vec![
            format!("--dump-before={MARK}"),
            format!("--callgrind-out-file={folder}/%p"),
        ],
    ];
    words.concat().into_iter().map(OsString::from).collect()
}

/// For each place, and whether the extension was dormant.
fn count(
    sandbox: &Sandbox,
    instance: &mut Instance,
    case: Case,
) -> anyhow::Result<(Vec<f64>, Option<bool>)> {
    let folder = sandbox.postgres_folder(&format!("callgrind-{}", case as u8))?;
    instance.run_under(callgrind(&folder));
    instance.set(&[
        ("shared_buffers", "16MB"),
        ("autovacuum", "off"),
        (
            "shared_preload_libraries",
            if case == Case::Stock {
                ""
            } else {
                "mlcache_hints"
            },
        ),
        (
            "mlcache.enabled",
            if case == Case::Off { "off" } else { "on" },
        ),
    ]);
    instance.start()?;
    if case == Case::Up {
        instance.wait_for_tier("up")?;
    }
    let (mut client, mut watcher) = (instance.connect()?, instance.connect()?);
    let mut is_dormant = || match case {
        Case::Stock => anyhow::Ok(None),
        _ => Ok(Some(
            watcher
                .query_one("SELECT is_dormant FROM mlcache.modes", &[])?
                .get(0),
        )),
    };
    let mut backend = Backend {
        lookup: client.prepare(LOOKUP)?,
        client,
        folder,
        marks: 0,
    };
    let (mut counts, mut was_dormant) = (Vec::new(), Some(true));
    for (_, keys) in PLACES {
        let started = Instant::now();
        for seed in 3.. {
            backend.look_up(LOOKUPS, keys, seed)?;
            let waited = started.elapsed();
            if case == Case::Stock
                || waited >= MOST_WARMUP
                || waited >= LEAST_WARMUP && is_dormant()? == Some(true)
            {
                break;
            }
        }
        counts.push(backend.instructions(keys)?);
        was_dormant = was_dormant
            .zip(is_dormant()?)
            .map(|(was, is): (bool, bool)| was && is);
    }
    instance.stop()?;
    ensure!(
        counts.iter().all(|&count: &f64| count > 0.0),
        "callgrind counted no instructions"
    );
    Ok((counts, was_dormant))
}

pub fn run(sandbox: &Sandbox, origin: &Instance) -> anyhow::Result<String> {
    if sandbox
        .command("valgrind")
        .arg("--version")
        .output()
        .is_err()
    {
        return Ok("Instructions were not counted, since valgrind is not installed.".to_owned());
    }
    let mut instance = origin.clone_as("counted")?;
    let (mut rows, mut stock, mut daemons) = (Vec::new(), None, Vec::new());
    for (case, name) in CASES {
        if case == Case::Off {
            let server = sandbox.server(&[])?;
            daemons.push(sandbox.proxy(&server.socket().to_string_lossy(), &[])?);
            daemons.push(server);
        }
        let (counts, is_dormant) = count(sandbox, &mut instance, case).context(name)?;
        let mut row = vec![name.to_owned()];
        row.push(
            is_dormant
                .map_or("", |is_dormant: bool| if is_dormant { "yes" } else { "no" })
                .to_owned(),
        );
        for (own, stock) in counts
            .iter()
            .zip(stock.get_or_insert_with(|| counts.clone()))
        {
            row.extend([
                format!("{own:.0}"),
                format!("{:+.1}%", (own / *stock - 1.0) * 100.0),
            ]);
        }
        rows.push(row);
    }
    instance.remove()?;
    let header = [
        "instructions for a prepared lookup",
        "dormant",
        PLACES[0].0,
        "more",
        PLACES[1].0,
        "more",
    ];
    Ok(table::render(header, 2, rows))
}
