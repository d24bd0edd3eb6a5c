//! About how often each block has been read of late, in all its versions: a count-min sketch.

use super::spread;
use crate::{BlockId, Seat};

/// The counts at which the bands after the first begin.
const BAND_STARTS: [u8; 9] = [1, 2, 3, 5, 8, 12, 18, 28, 48];
pub const BANDS: usize = BAND_STARTS.len() + 1;
/// A small level sees many more blocks than it holds.
const COUNTERS_PER_BLOCK: (u64, u64) = (16, 128);
/// Of a count, in reads, as a multiple of the capacity.
const HALF_LIFE: u64 = 128;
const SMALL_SKETCH: u64 = 1 << 21;
const LARGEST_SIMULATED: u64 = 1 << 26;

pub struct Frequencies {
    counters: Vec<u8>,
    has_versions: bool,
    /// Each read halves this many counters, in turn.
    halved_at_once: usize,
    next_halved: usize,
}

impl Frequencies {
    pub fn new(seat: Seat) -> Self {
        let (capacity, (fewest, most)) = (u64::from(seat.capacity.max(1)), COUNTERS_PER_BLOCK);
        let counters = (most * capacity).min(SMALL_SKETCH).max(fewest * capacity);
        let counters = if seat.is_live {
            counters
        } else {
            counters.min(LARGEST_SIMULATED)
        };
        Self {
            counters: vec![0; counters as usize],
            has_versions: seat.has_versions,
            halved_at_once: counters.div_ceil(HALF_LIFE * capacity) as usize,
            next_halved: 0,
        }
    }

    /// With `count`, after one more read.
    pub fn band(&mut self, block: BlockId, count: bool) -> usize {
        let key = if self.has_versions {
            block.any_version()
        } else {
            block
        }
        .0;
        let places = [key, !key.rotate_left(32)].map(|key| spread(key, self.counters.len()));
        let mut reads = self.counters[places[0]].min(self.counters[places[1]]);
        if count {
            reads = reads.saturating_add(1);
            for place in places {
                self.counters[place] = self.counters[place].max(reads);
            }
            self.halve_some();
        }
        BAND_STARTS.iter().filter(|&&start| start <= reads).count()
    }

    fn halve_some(&mut self) {
        let end = (self.next_halved + self.halved_at_once).min(self.counters.len());
        self.counters[self.next_halved..end]
            .iter_mut()
            .for_each(|reads| *reads /= 2);
        self.next_halved = if end == self.counters.len() { 0 } else { end };
    }
}
