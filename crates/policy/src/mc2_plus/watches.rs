//! A sample of the intervals between a block's uses. It is taken whether or not the block is cached,
//! so what is learnt does not depend on what was believed.

use super::classes::{ClassId, Classes};
use super::curve::Ending;
use super::spread;
use crate::{BlockId, ClientId};

const PLACES_PER_BLOCK: u64 = 8;
const FEWEST: u64 = 1024;
const MOST: u64 = 1 << 16;
/// A watch lasts for about this many times the capacity, in uses, until another takes its place.
const LIFETIME: u64 = 8;
/// At each lesson, so that an interval counts before it ends.
const SWEPT_AT_ONCE: usize = 16;

#[derive(Clone, Copy)]
struct Watch {
    block: BlockId,
    since: u64,
    /// Its class knows of it up to this age.
    counted: u64,
    client: ClientId,
    class: ClassId,
}

impl Watch {
    fn count(&mut self, now: u64, ending: Option<Ending>, classes: &mut Classes) {
        let age = now - self.since;
        classes.observe(
            self.class,
            std::mem::replace(&mut self.counted, age),
            age,
            ending,
        );
    }

    fn close(mut self, now: u64, ending: Option<Ending>, classes: &mut Classes) -> ClientId {
        self.count(now, ending, classes);
        classes[self.class].watches -= 1;
        self.client
    }
}

pub struct Watches {
    /// By the block's hash. A new one cuts short the one in its place.
    all: Vec<Option<Watch>>,
    /// One use in so many begins a watch.
    odds: usize,
    uses: u64,
    next_swept: usize,
}

impl Watches {
    pub fn new(capacity: u32) -> Self {
        let places = (PLACES_PER_BLOCK * u64::from(capacity)).clamp(FEWEST, MOST);
        Self {
            all: vec![None; places as usize],
            odds: (LIFETIME * u64::from(capacity)).div_ceil(places).max(1) as usize,
            uses: 0,
            next_swept: 0,
        }
    }

    pub fn begin(
        &mut self,
        block: BlockId,
        client: ClientId,
        class: ClassId,
        now: u64,
        classes: &mut Classes,
    ) {
        self.uses += 1;
        if spread(spread(self.uses, usize::MAX) as u64, self.odds) != 0 {
            return;
        }
        let watch = Watch {
            block,
            since: now,
            counted: 0,
            client,
            class,
        };
        classes[class].watches += 1;
        if let Some(earlier) = self.place(block).replace(watch) {
            earlier.close(now, None, classes);
        }
    }

    /// Returns the client whose use began the interval, if it was watched.
    pub fn end(
        &mut self,
        block: BlockId,
        ending: Ending,
        now: u64,
        classes: &mut Classes,
    ) -> Option<ClientId> {
        let watch = self.place(block).take_if(|watch| watch.block == block)?;
        Some(watch.close(now, Some(ending), classes))
    }

    pub fn sweep(&mut self, now: u64, classes: &mut Classes) {
        let some = self.all[self.next_swept..].iter_mut().take(SWEPT_AT_ONCE);
        some.flatten()
            .for_each(|watch| watch.count(now, None, classes));
        self.next_swept = Some(self.next_swept + SWEPT_AT_ONCE)
            .filter(|&next| next < self.all.len())
            .unwrap_or(0);
    }

    pub fn classes(&self) -> impl Iterator<Item = ClassId> {
        self.all.iter().flatten().map(|watch| watch.class)
    }

    fn place(&mut self, block: BlockId) -> &mut Option<Watch> {
        let index = spread(block.0, self.all.len());
        &mut self.all[index]
    }
}
