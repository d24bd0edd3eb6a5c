//! What became of each client's requests.

use crate::ClientId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LevelCounts {
    pub hits: u64,
    /// Of the client's blocks, to this level.
    pub demotions: u64,
    /// Of those, the ones that moved no block: the level had it, or none had a use for it.
    pub aborted: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts {
    pub levels: Vec<LevelCounts>,
    pub misses: u64,
}

impl Counts {
    fn new(levels: usize) -> Self {
        let levels = vec![LevelCounts::default(); levels];
        Self { levels, misses: 0 }
    }

    pub fn hits(&self) -> Vec<u64> {
        self.levels.iter().map(|level| level.hits).collect()
    }

    /// The requests that got as far as this level.
    pub fn requests_at(&self, level: usize) -> u64 {
        self.levels[level..]
            .iter()
            .map(|level| level.hits)
            .sum::<u64>()
            + self.misses
    }

    /// `source` is the level that had the block, or `None` for the disk.
    #[inline]
    pub fn count_read(&mut self, source: Option<usize>) {
        *source.map_or(&mut self.misses, |level| &mut self.levels[level].hits) += 1;
    }

    #[inline]
    pub(super) fn count_demotion(&mut self, level: usize, is_aborted: bool) {
        self.levels[level].demotions += 1;
        self.levels[level].aborted += u64::from(is_aborted);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tally {
    levels: usize,
    pub clients: Vec<Counts>,
}

impl Tally {
    pub fn new(levels: usize) -> Self {
        let clients = Vec::new();
        Self { levels, clients }
    }

    #[inline]
    pub fn of(&mut self, client: ClientId) -> &mut Counts {
        if self.clients.len() <= client.index() {
            self.add(client);
        }
        &mut self.clients[client.index()]
    }

    pub fn total(&self) -> Counts {
        let mut total = Counts::new(self.levels);
        for counts in &self.clients {
            total.misses += counts.misses;
            for (sum, more) in total.levels.iter_mut().zip(&counts.levels) {
                sum.hits += more.hits;
                sum.demotions += more.demotions;
                sum.aborted += more.aborted;
            }
        }
        total
    }

    #[cold]
    fn add(&mut self, client: ClientId) {
        self.clients
            .resize(client.index() + 1, Counts::new(self.levels));
    }
}
