//! The papers' storage model: a cache for each client, above any number of shared levels.

use crate::{
    Arrival, ClientId, Evicted, Hint, Lookup, Policy, PolicyName, ReadMode, Request, Stored,
};

pub struct Hierarchy {
    first: Vec<Box<dyn Policy>>,
    lower: Vec<Box<dyn Policy>>,
    /// By level, the blocks that were demoted to it.
    demotes: Vec<u64>,
}

impl Hierarchy {
    /// Gives each client a cache of `first` blocks, above shared levels of the sizes in `lower`.
    pub fn new(policy: PolicyName, clients: u32, first: u32, lower: &[u32]) -> Self {
        Self {
            first: (0..clients).map(|_| policy.build(first)).collect(),
            lower: lower.iter().map(|&size| policy.build(size)).collect(),
            demotes: vec![0; lower.len() + 1],
        }
    }

    /// The client's cache at `level`, where 0 is its own.
    pub fn level(&mut self, client: ClientId, level: usize) -> &mut dyn Policy {
        match level.checked_sub(1) {
            None => self.first[client.index()].as_mut(),
            Some(lower) => self.lower[lower].as_mut(),
        }
    }

    pub fn demotes(&self) -> &[u64] {
        &self.demotes
    }

    /// Passes the hints down, so that each level allocates for what the levels above leave.
    pub fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let mut hints = hints.to_vec();
        for level in 0..self.demotes.len() {
            let cache = self.level(client, level);
            cache.set_hints(client, &hints);
            for placed in cache.placement(client).ranges {
                if let Some(hint) = hints.iter_mut().find(|hint| hint.range == placed.range) {
                    hint.held_above += placed.allocated;
                }
            }
        }
    }

    /// Serves one access. Returns the level that had the block, or `None` for the disk.
    pub fn access(&mut self, request: Request) -> Option<usize> {
        // Nothing above the first level keeps the block.
        self.read(0, request, ReadMode::ReadSave)
    }

    fn read(&mut self, level: usize, request: Request, mode: ReadMode) -> Option<usize> {
        if level == self.demotes.len() {
            return None;
        }
        match self.level(request.client, level).read(request, mode) {
            Lookup::Hit(_) => Some(level),
            Lookup::Miss { wanted: false } => self.read(level + 1, request, mode),
            Lookup::Miss { wanted: true } => {
                let source = self.read(level + 1, request, ReadMode::Read);
                self.store(level, request, Arrival::Fill(mode));
                source
            }
        }
    }

    fn store(&mut self, level: usize, request: Request, arrival: Arrival) {
        let down = match self.level(request.client, level).store(request, arrival) {
            Stored::Refused if arrival == Arrival::Demote => Some(request),
            Stored::Placed { demote, .. } => demote.map(Request::from),
            Stored::Refused | Stored::Present => None,
        };
        if let Some(request) = down
            && level + 1 < self.demotes.len()
        {
            self.demotes[level + 1] += 1;
            self.store(level + 1, request, Arrival::Demote);
        }
    }
}

impl From<Evicted> for Request {
    fn from(evicted: Evicted) -> Self {
        Self {
            block: evicted.block,
            client: evicted.client,
            range: evicted.range,
            scan: false,
        }
    }
}
