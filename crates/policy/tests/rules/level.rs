//! A single MC² level, driven a run of blocks at a time.

use std::ops::Range;

use mlcache_policy::*;

pub const A: ClientId = ClientId(0);
pub const B: ClientId = ClientId(1);
pub const C: ClientId = ClientId(2);

pub fn hint(range: u64, pattern: Pattern, blocks: u32, accesses: f64) -> Hint {
    Hint::new(RangeId(range), pattern, blocks, accesses)
}

pub fn request(client: ClientId, range: u64, block: u64) -> Request {
    Request {
        block: BlockId(range << 32 | block),
        client,
        range: RangeId(range),
        scan: false,
        tag: Tag::NONE,
    }
}

pub struct Level {
    pub policy: Box<dyn Policy>,
    slots: Vec<Option<BlockId>>,
}

impl Level {
    pub fn new(capacity: u32, hints: &[&[Hint]]) -> Self {
        let mut policy = PolicyName::Mc2.build(Seat::server(capacity), ClicOptions::default());
        for (client, hints) in (0..).zip(hints) {
            policy.set_hints(ClientId(client), hints);
        }
        let slots = vec![None; capacity as usize];
        Self { policy, slots }
    }

    pub fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let stored = self.policy.store(request, arrival);
        if let Stored::Placed { slot, .. } = stored {
            self.slots[slot.index()] = Some(request.block);
        }
        self.policy.validate().unwrap();
        stored
    }

    pub fn demote(&mut self, client: ClientId, range: u64, blocks: Range<u64>) {
        for block in blocks {
            self.store(request(client, range, block), Arrival::Demote);
        }
    }

    /// Reads as an instance does, filling the misses that are wanted. Returns the hits.
    pub fn read(
        &mut self,
        mode: ReadMode,
        client: ClientId,
        range: u64,
        blocks: Range<u64>,
    ) -> u32 {
        let mut hits = 0;
        for block in blocks {
            let request = request(client, range, block);
            match self.policy.read(request, mode) {
                Lookup::Hit(_) => hits += 1,
                Lookup::Miss { wanted: true } => drop(self.store(request, Arrival::Fill(mode))),
                _ => {}
            }
        }
        hits
    }

    /// The range's cached blocks, in order.
    pub fn cached(&self, range: u64) -> Vec<u64> {
        let blocks = self.slots.iter().flatten().filter(|b| b.0 >> 32 == range);
        let mut blocks: Vec<u64> = blocks.map(|b| b.0 & 0xffff_ffff).collect();
        blocks.sort_unstable();
        blocks
    }

    pub fn sizes<const N: usize>(&self, ranges: [u64; N]) -> [usize; N] {
        ranges.map(|range| self.cached(range).len())
    }

    pub fn shares<const N: usize>(&self, clients: [ClientId; N]) -> [u32; N] {
        clients.map(|client| self.policy.placement(client).share)
    }

    pub fn allocated(&self, client: ClientId) -> Vec<u32> {
        let ranges = self.policy.placement(client).ranges;
        ranges.iter().map(|range| range.allocated).collect()
    }

    pub fn partition(&self, range: u64) -> PartitionSummary {
        let partitions = self.policy.partitions();
        let mut found = partitions.into_iter().filter(|p| p.range.0 == range);
        let partition = found.next().unwrap();
        assert_eq!(found.next(), None, "a range has one partition");
        partition
    }
}
