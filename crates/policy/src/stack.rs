//! One recency stack for all clients: the state of the policies that take no hints.

use crate::directory::Directory;
use crate::list::{Links, List};
use crate::policy::check;
use crate::{ClientId, PartitionSummary, Placement, RangeId, Replacement, Request, Slot, Wants};

pub struct Stack {
    pub directory: Directory,
    links: Links,
    order: List,
    /// Blocks by the client that stored them.
    held: Vec<u32>,
    hits: u64,
}

impl Stack {
    pub fn new(capacity: u32) -> Self {
        Self {
            directory: Directory::new(capacity),
            links: Links::with_capacity(capacity),
            order: List::default(),
            held: Vec::new(),
            hits: 0,
        }
    }

    /// Looks the block up for a read, which counts as a hit.
    pub fn hit(&mut self, request: Request) -> Option<Slot> {
        self.directory.visit(request).inspect(|_| self.hits += 1)
    }

    pub fn make_hottest(&mut self, slot: Slot) {
        self.links.make_hottest(&mut self.order, slot.0);
    }

    pub fn make_coldest(&mut self, slot: Slot) {
        self.links.remove(&mut self.order, slot.0);
        self.links.push_cold(&mut self.order, slot.0);
    }

    /// The slot that the next [`Self::push`] takes from another block.
    pub fn victim(&self) -> Option<Slot> {
        let full = self.directory.unused() == 0;
        self.order.coldest().filter(|_| full).map(Slot)
    }

    /// Adds an absent block at the hot end. Fails only at capacity 0.
    pub fn push(&mut self, request: Request) -> Option<Slot> {
        let victim = self.victim();
        match victim {
            Some(slot) => {
                self.links.remove(&mut self.order, slot.0);
                self.held[self.directory.owner(slot).index()] -= 1;
            }
            None if self.directory.unused() == 0 => return None,
            None => {}
        }
        let slot = self.directory.insert(request, victim);
        self.links.push_hot(&mut self.order, slot.0);
        let client = request.client.index();
        self.held.resize(self.held.len().max(client + 1), 0);
        self.held[client] += 1;
        Some(slot)
    }

    /// Makes an overwritten block the next victim, unless another client may still want it.
    pub fn retire(&mut self, request: Request) -> Option<Slot> {
        let slot = self.directory.find(request.block)?;
        let alone = self.directory.used_only_by(slot, request.client);
        alone.then(|| self.make_coldest(slot)).map(|()| slot)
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
            blocks: self.order.len(),
            replacement: Replacement::Lru,
            shared: clients > 1,
            clients,
            hits: self.hits,
        }]
    }

    pub fn validate(&self) -> Result<(), String> {
        self.directory.validate()?;
        self.links.validate(&self.order)?;
        check(self.order.len() == self.directory.len(), "all are stacked")?;
        let mut held = vec![0; self.held.len()];
        for slot in self.links.iter(&self.order) {
            held[self.directory.owner(Slot(slot)).index()] += 1;
        }
        check(held == self.held, "clients' counts are right")
    }
}
