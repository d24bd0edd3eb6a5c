//! The blocks of a level that has no partitions, and who stored them.

use crate::directory::Directory;
use crate::policy::check;
use crate::{ClientId, PartitionSummary, Placement, RangeId, Replacement, Request, Slot, Wants};

pub struct Residents {
    pub directory: Directory,
    /// Blocks by the client that stored them.
    held: Vec<u32>,
    hits: u64,
}

impl Residents {
    pub fn new(capacity: u32) -> Self {
        Self {
            directory: Directory::new(capacity),
            held: Vec::new(),
            hits: 0,
        }
    }

    /// Looks the block up for a read, which counts as a hit.
    pub fn hit(&mut self, request: Request) -> Option<Slot> {
        self.directory.visit(request).inspect(|_| self.hits += 1)
    }

    /// Adds an absent block in place of `victim`, or else in an unused slot.
    pub fn insert(&mut self, request: Request, victim: Option<Slot>) -> Slot {
        if let Some(slot) = victim {
            self.held[self.directory.owner(slot).index()] -= 1;
        }
        let client = request.client.index();
        self.held.resize(self.held.len().max(client + 1), 0);
        self.held[client] += 1;
        self.directory.insert(request, victim)
    }

    /// Finds an overwritten block, unless another client may still want it.
    pub fn retired(&self, request: Request) -> Option<Slot> {
        let slot = self.directory.find(request.block);
        slot.filter(|&slot| self.directory.used_only_by(slot, request.client))
    }

    pub fn placement(&self, client: ClientId, wants: Wants) -> Placement {
        let held = self.held.get(client.index()).copied().unwrap_or(0);
        Placement {
            share: held,
            held,
            ranges: Vec::new(),
            others: wants,
        }
    }

    pub fn partitions(&self) -> Vec<PartitionSummary> {
        let clients = self.held.iter().filter(|&&held| held > 0).count() as u32;
        vec![PartitionSummary {
            range: RangeId::UNHINTED,
            blocks: self.directory.len(),
            replacement: Replacement::Lru,
            shared: clients > 1,
            clients,
            hits: self.hits,
        }]
    }

    pub fn validate(&self) -> Result<(), String> {
        self.directory.validate()?;
        let mut held = vec![0; self.held.len()];
        for slot in (0..self.directory.len()).map(Slot) {
            held[self.directory.owner(slot).index()] += 1;
        }
        check(held == self.held, "clients' counts are right")
    }
}
