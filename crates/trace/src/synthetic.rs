//! The papers' synthetic workloads, with the hints that describe them.

use std::fmt;
use std::hash::BuildHasher;
use std::str::FromStr;

use foldhash::quality::FixedState;
use mlcache_policy::{BlockId, ClientId, Hint, Pattern, RangeId, Request};
use rand::distr::weighted::WeightedIndex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::{About, Error, Event, Hints, Progress, Source};

const MOST_PARTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Shape {
    Uniform,
    Loop,
    /// The nth block is read in proportion to 1/n.
    Zipf,
    /// 80% of the reads go to 20% of the blocks.
    Skewed,
    /// No block is read twice.
    Sequential,
}

const SHAPES: [(Shape, &str); 5] = [
    (Shape::Uniform, "uniform"),
    (Shape::Loop, "loop"),
    (Shape::Zipf, "zipf"),
    (Shape::Skewed, "skewed"),
    (Shape::Sequential, "sequential"),
];

#[derive(Clone, Copy, Debug)]
struct Part {
    shape: Shape,
    blocks: u32,
    weight: f64,
}

/// What one client reads: `PATTERN:BLOCKS[:WEIGHT]`, or several of those between commas.
#[derive(Clone, Debug)]
pub struct Mix {
    text: String,
    parts: Vec<Part>,
    choice: WeightedIndex<f64>,
}

impl FromStr for Part {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, blocks, weight) = match Vec::from_iter(text.trim().split(':'))[..] {
            [name, blocks] => (name, blocks, "1"),
            [name, blocks, weight] => (name, blocks, weight),
            _ => {
                return Err(format!(
                    "{text:?} is not PATTERN:BLOCKS[:WEIGHT], such as zipf:25000"
                ));
            }
        };
        let shape = SHAPES
            .iter()
            .find(|(_, known)| known.eq_ignore_ascii_case(name));
        let names = || SHAPES.map(|(_, name)| name).join(", ");
        Ok(Self {
            shape: shape
                .ok_or_else(|| format!("the patterns are {}", names()))?
                .0,
            blocks: (blocks.parse().ok().filter(|&blocks| blocks > 0)).ok_or_else(|| {
                format!(
                    "{blocks:?} is not a number of blocks from 1 to {}",
                    u32::MAX
                )
            })?,
            weight: (weight
                .parse()
                .ok()
                .filter(|&weight| weight > 0.0 && weight <= 1e9))
            .ok_or_else(|| format!("{weight:?} is not a weight above 0 and up to 1e9"))?,
        })
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts: Vec<Part> = text.split(',').map(str::parse).collect::<Result<_, _>>()?;
        if parts.len() > MOST_PARTS {
            return Err(format!("a mix may have {MOST_PARTS} parts at most"));
        }
        let choice = WeightedIndex::new(parts.iter().map(|part| part.weight));
        let (text, choice) = (text.to_owned(), choice.map_err(|error| error.to_string())?);
        Ok(Self {
            text,
            parts,
            choice,
        })
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Mix {
    /// Of all its parts.
    pub fn blocks(&self) -> u64 {
        self.parts.iter().map(|part| u64::from(part.blocks)).sum()
    }
}

/// One part as one client reads it.
struct Table {
    part: Part,
    /// Its first block and its first range. Clients share the parts that have one pattern and size.
    base: u64,
    /// Of a scan.
    position: u64,
    zipf: Option<Zipf<f64>>,
}

/// The sum of 1/n for n from 1 to `last`.
fn harmonic(last: u64) -> f64 {
    const SUMMED: u64 = 1024;
    let summed: f64 = (1..=last.min(SUMMED)).map(|n| 1.0 / n as f64).sum();
    summed + ((last.max(SUMMED) as f64 + 0.5) / (SUMMED as f64 + 0.5)).ln()
}

impl Table {
    /// As in the Karma paper, a Zipf distribution is told as several uniform ranges. Each of ours is
    /// twice as large as the one before.
    fn hints(&self) -> Vec<Hint> {
        let Part {
            shape,
            blocks,
            weight,
        } = self.part;
        let whole = |pattern: Pattern| vec![Hint::new(RangeId(self.base), pattern, blocks, weight)];
        let band = |band: u32| {
            let (before, last) = ((1 << band) - 1, u64::from(blocks).min((2 << band) - 1));
            let share = (harmonic(last) - harmonic(before)) / harmonic(blocks.into());
            let range = RangeId(self.base + u64::from(band));
            Hint::new(
                range,
                Pattern::Random,
                (last - before) as u32,
                weight * share,
            )
        };
        match shape {
            Shape::Uniform => whole(Pattern::Random),
            Shape::Loop => whole(Pattern::Loop),
            Shape::Skewed => whole(Pattern::Skewed),
            Shape::Sequential => whole(Pattern::Sequential),
            Shape::Zipf => (0..=blocks.ilog2()).map(band).collect(),
        }
    }

    fn read(&mut self, client: ClientId, random: &mut Xoshiro256PlusPlus) -> Request {
        let blocks = u64::from(self.part.blocks);
        let hot = blocks.div_ceil(5);
        self.position += 1;
        let block = match (self.part.shape, &self.zipf) {
            (_, Some(zipf)) => random.sample(zipf) as u64 - 1,
            (Shape::Loop, _) => (self.position - 1) % blocks,
            (Shape::Sequential, _) => self.position - 1,
            (Shape::Skewed, _) if hot == blocks || random.random_ratio(4, 5) => {
                random.random_range(0..hot)
            }
            (Shape::Skewed, _) => random.random_range(hot..blocks),
            (Shape::Uniform | Shape::Zipf, _) => random.random_range(0..blocks),
        };
        let band = self.zipf.map_or(0, |_| (block + 1).ilog2());
        let range = RangeId(self.base + u64::from(band));
        Request::new(BlockId(self.base.wrapping_add(block)), client, range)
    }
}

struct Client {
    mix: Mix,
    tables: Vec<Table>,
}

/// Each request comes from a client that is drawn at random. The first client starts its scans at
/// the first block, and the others anywhere.
pub struct Generator {
    clients: Vec<Client>,
    /// Clients that have given their hints.
    hinted: usize,
    random: Xoshiro256PlusPlus,
    progress: Progress,
}

impl Generator {
    /// One client for each mix.
    pub fn new(mixes: &[Mix], requests: u64, seed: u64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut client = |(index, mix): (usize, &Mix)| {
            let table = |(nth, &part): (usize, &Part)| {
                let key = |part: &Part| (part.shape, part.blocks);
                let twins = mix.parts[..nth]
                    .iter()
                    .filter(|other| key(other) == key(&part))
                    .count();
                let zipf = Zipf::new(part.blocks.into(), 1.0).ok();
                Table {
                    part,
                    base: FixedState::default().hash_one((key(&part), twins)) >> 1,
                    position: random
                        .random_range(0..if index == 0 { 1 } else { part.blocks.into() }),
                    zipf: zipf.filter(|_| part.shape == Shape::Zipf),
                }
            };
            let tables = mix.parts.iter().enumerate().map(table).collect();
            Client {
                mix: mix.clone(),
                tables,
            }
        };
        Self {
            clients: mixes.iter().enumerate().map(&mut client).collect(),
            hinted: 0,
            random,
            progress: Progress {
                done: 0,
                total: requests,
            },
        }
    }
}

impl Source for Generator {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        if let Some(client) = self.clients.get(self.hinted) {
            let hints = client.tables.iter().flat_map(Table::hints).collect();
            self.hinted += 1;
            let id = ClientId(self.hinted as u32 - 1);
            return Ok(Some(Event::Hints(
                id,
                Box::new(Hints { buffers: 0, hints }),
            )));
        }
        if self.progress.done == self.progress.total || self.clients.is_empty() {
            return Ok(None);
        }
        self.progress.done += 1;
        let id = ClientId(self.random.random_range(0..self.clients.len() as u32));
        let Client { mix, tables } = &mut self.clients[id.index()];
        let table = &mut tables[self.random.sample(&mix.choice)];
        Ok(Some(Event::Read(table.read(id, &mut self.random), None)))
    }

    fn about(&self) -> About {
        let mut mixes = Vec::from_iter(self.clients.iter().map(|client| client.mix.to_string()));
        mixes.dedup();
        About {
            title: format!("{} (generated)", mixes.join(" and ")),
            has_hints: true,
            may_have_several_clients: self.clients.len() > 1,
            clients: (1..=self.clients.len())
                .map(|nth| nth.to_string())
                .collect(),
            ..About::default()
        }
    }

    fn progress(&self) -> Progress {
        self.progress
    }
}
