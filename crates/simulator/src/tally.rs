//! What became of each client's requests.

use mlcache_policy::{ClientId, Demotions};

#[derive(Clone, Debug)]
pub struct Counts {
    /// By level.
    pub hits: Vec<u64>,
    pub misses: u64,
    /// By the level that they were sent to.
    pub demotions: Vec<Demotions>,
}

impl Counts {
    pub fn new(levels: usize) -> Self {
        Self {
            hits: vec![0; levels],
            misses: 0,
            demotions: vec![Demotions::default(); levels],
        }
    }

    pub fn requests(&self) -> u64 {
        self.hits.iter().sum::<u64>() + self.misses
    }

    pub fn is_untouched(&self) -> bool {
        self.misses == 0 && self.requests() == 0
    }

    pub fn count_read(&mut self, source: Option<usize>) {
        *source.map_or(&mut self.misses, |level| &mut self.hits[level]) += 1;
    }

    pub fn count_demotions(&mut self, by_level: impl IntoIterator<Item = Demotions>) {
        for (sum, more) in self.demotions.iter_mut().zip(by_level) {
            sum.sent += more.sent;
            sum.aborted += more.aborted;
        }
    }
}

#[derive(Clone, Debug)]
pub struct Tally {
    levels: usize,
    pub clients: Vec<Counts>,
}

impl Tally {
    pub fn new(levels: usize) -> Self {
        let clients = Vec::new();
        Self { levels, clients }
    }

    pub fn of(&mut self, client: ClientId) -> &mut Counts {
        if self.clients.len() <= client.index() {
            self.clients
                .resize(client.index() + 1, Counts::new(self.levels));
        }
        &mut self.clients[client.index()]
    }

    pub fn total(&self) -> Counts {
        let mut total = Counts::new(self.levels);
        for counts in &self.clients {
            (total.hits.iter_mut().zip(&counts.hits)).for_each(|(sum, more)| *sum += more);
            total.misses += counts.misses;
            total.count_demotions(counts.demotions.iter().copied());
        }
        total
    }
}
