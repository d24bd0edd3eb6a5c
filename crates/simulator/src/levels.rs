//! The sizes of a hierarchy's levels, as users write them.

use std::str::FromStr;

use foldhash::HashSet;
use mlcache_config::Size;
use mlcache_policy::Plan;
use mlcache_trace::{Event, Progress, Source};

use crate::run::BATCH_EVENTS;

/// As for a daemon.
const MAX_BLOCKS: f64 = (1u32 << 31) as f64 - 1.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum LevelSize {
    Blocks(u64),
    Bytes(Size),
    /// Of the distinct blocks in the trace.
    Fraction(f64),
}

/// From the top, between commas: `1000`, `64MB`, `25%`, `1/4` or `0.25`.
#[derive(Clone, Debug, PartialEq)]
pub struct Levels(Vec<LevelSize>);

impl FromStr for LevelSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let number = |text: &str| text.trim().parse::<f64>().ok();
        let fraction = match (text.strip_suffix('%'), text.split_once('/')) {
            (Some(percent), _) => number(percent).map(|percent| percent / 100.0),
            (_, Some((above, below))) => number(above).zip(number(below)).map(|(a, b)| a / b),
            // 1.000 could be a thousand blocks.
            _ => number(text)
                .filter(|_| text.starts_with("0.") || text.starts_with('.') || text == "1.0"),
        };
        let fraction = fraction.filter(|fraction| fraction.is_finite() && *fraction >= 0.0);
        (text.parse().ok().map(Self::Blocks))
            .or(fraction.map(Self::Fraction))
            .or(text.parse().ok().map(Self::Bytes))
            .ok_or_else(|| {
                format!("{text:?} is not a size: give blocks (1000), bytes (64MB), or a part of the data (25%, 1/4 or 0.25)")
            })
    }
}

impl FromStr for Levels {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let sizes: Vec<LevelSize> = text.split(',').map(str::parse).collect::<Result<_, _>>()?;
        match sizes.len() {
            ..=Plan::MAX_LEVELS => Ok(Self(sizes)),
            _ => Err(format!("there may be {} levels at most", Plan::MAX_LEVELS)),
        }
    }
}

impl Levels {
    pub fn of_blocks(blocks: u32) -> Self {
        Self(vec![LevelSize::Blocks(blocks.into())])
    }

    /// Whether [`Self::capacities`] needs the size of the data.
    pub fn has_fraction(&self) -> bool {
        self.0
            .iter()
            .any(|size| matches!(size, LevelSize::Fraction(_)))
    }

    /// In blocks, each times `factor`.
    pub fn capacities(
        &self,
        factor: f64,
        block_bytes: u64,
        data_blocks: u64,
    ) -> Result<Vec<u32>, String> {
        let capacity = |size: &LevelSize| {
            let blocks = match *size {
                LevelSize::Blocks(blocks) => blocks as f64,
                LevelSize::Bytes(Size(bytes)) => bytes as f64 / block_bytes as f64,
                LevelSize::Fraction(fraction) => fraction * data_blocks as f64,
            };
            // Rounding down must not turn 29% of 100 into 28.
            match (blocks * factor + 1e-6).floor() {
                blocks if blocks <= MAX_BLOCKS => Ok(blocks as u32),
                blocks => Err(format!(
                    "a level of {blocks} blocks is over the limit of {MAX_BLOCKS}"
                )),
            }
        };
        self.0.iter().map(capacity).collect()
    }
}

/// The distinct blocks that are read or written. All the versions of a block count as one.
pub fn count_blocks(
    source: &mut dyn Source,
    mut report: impl FnMut(Progress),
) -> Result<u64, mlcache_trace::Error> {
    let has_versions = source.about().has_versions;
    let (mut blocks, mut batch) = (HashSet::default(), Vec::new());
    loop {
        source.fill(&mut batch, BATCH_EVENTS)?;
        if batch.is_empty() {
            return Ok(blocks.len() as u64);
        }
        for event in batch.drain(..) {
            if let Event::Read(request, _) | Event::Write(request, _) = event {
                blocks.insert(if has_versions {
                    request.block.any_version()
                } else {
                    request.block
                });
            }
        }
        report(source.progress());
    }
}
