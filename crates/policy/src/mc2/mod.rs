//! MC² (Yadgar, Factor, Li and Schuster, ICDCS 2008, section 3) over Karma (Yadgar, Factor and
//! Schuster, FAST 2007, sections 3 and 4).
//!
//! Every cached block is in the partition of its range, or else *spent*: a level above has read it
//! or its client has overwritten it (Karma's ReadBlocks). Every block of a partition is charged to
//! one (partition, client) pair.
//!
//! Karma's quotas are implicit. Each client ranks its subranges by marginal gain when its hints
//! arrive, and gives up its lowest-ranked block to a higher-ranked one. That converges on the
//! paper's allocation, is its lazy repartitioning on the way, and follows a share that changes
//! with every miss at constant cost.
//!
//! Departures, all for things that the papers' read-only model lacks:
//! - A client's unhinted ranges form one LRU partition that ranks below its hinted ones.
//! - A request may say that it is a scan, and then cannot disturb a random partition.
//! - A scan that may not alter a random partition can still use idle buffers, as spent blocks.
//! - An overwritten block is spent, and MRU first gives up a block that its loop keeps passing by.

mod allocation;
mod bystanders;
mod partition;
mod ranking;
mod repartition;
mod shares;
mod summary;
mod validate;

use foldhash::HashMap;

use self::allocation::Room;
use self::partition::{Pair, PairId, Partition, PartitionId};
use self::ranking::Ranking;
use self::shares::Shares;
use crate::books::Slab;
use crate::books::{Directory, Links, List, PerSlot};
use crate::{
    Arrival, ClientId, Evicted, Hint, Lookup, PartitionSummary, Pattern, Placement, Policy,
    RangeId, ReadMode, Request, Seat, Slot, Stored,
};

#[derive(Clone, Copy, Default)]
struct Buffer {
    /// `None` while the block is spent.
    partition: Option<PartitionId>,
    /// The partition's clock at the block's last use.
    used_at: u32,
}

struct Client {
    /// Its hinted ranges, and the ranges of older hints that still have blocks charged to it.
    pairs: HashMap<RangeId, PairId>,
    unhinted: PairId,
    ranking: Ranking,
}

pub struct Mc2 {
    directory: Directory,
    buffers: PerSlot<Buffer>,
    buffer_links: Links,
    spent: List,

    partitions: Slab<Partition>,
    partition_of: HashMap<RangeId, PartitionId>,

    pairs: Slab<Pair>,
    /// The LRU stack of the pairs that have blocks charged to them.
    pair_stack: List,
    stack_links: Links,
    payer_links: Links,
    /// A read and its fill look for the same one.
    last_pair: Option<(ClientId, RangeId, PairId)>,

    clients: Vec<Client>,
    shares: Shares,
}

impl Mc2 {
    pub fn new(seat: Seat) -> Self {
        Self {
            directory: Directory::new(seat),
            buffers: PerSlot::new(seat),
            buffer_links: Links::with_capacity(seat.reserved(seat.capacity)),
            spent: List::default(),
            partitions: Slab::default(),
            partition_of: HashMap::default(),
            pairs: Slab::default(),
            pair_stack: List::default(),
            stack_links: Links::default(),
            payer_links: Links::default(),
            last_pair: None,
            clients: Vec::new(),
            shares: Shares::new(seat.capacity),
        }
    }

    #[inline(always)]
    fn pair_for(&mut self, request: Request) -> PairId {
        match self.last_pair {
            Some((client, range, pair)) if (client, range) == (request.client, request.range) => {
                pair
            }
            _ => self.look_up_pair(request.client, request.range),
        }
    }

    fn look_up_pair(&mut self, id: ClientId, range: RangeId) -> PairId {
        self.join(id);
        let client = &self.clients[id.index()];
        let hinted = client
            .pairs
            .get(&range)
            .filter(|&&pair| self.pairs[pair].hint.is_some());
        let pair = *hinted.unwrap_or(&client.unhinted);
        self.last_pair = Some((id, range, pair));
        pair
    }

    /// Finds the request's pair and moves it to the top of the stack.
    #[inline(always)]
    fn access(&mut self, request: Request) -> PairId {
        let id = self.pair_for(request);
        let pair = &self.pairs[id];
        if pair.held > 0 {
            self.stack_links.make_hottest(&mut self.pair_stack, id.0);
        }
        self.partitions[pair.partition].tick();
        id
    }

    /// Exclusivity is off in a shared partition: there a READ is a READ-SAVE.
    #[inline(always)]
    fn keeps(&self, pair: PairId, mode: ReadMode) -> bool {
        mode == ReadMode::ReadSave || self.partitions[self.pairs[pair].partition].is_shared()
    }

    /// An access without a hint says nothing about a block that some other partition holds.
    #[inline(always)]
    fn may_move(&self, slot: Slot, pair: PairId) -> bool {
        let pair = &self.pairs[pair];
        let home = self.buffers[slot].partition;
        pair.hint.is_some() || home.is_none_or(|home| home == pair.partition)
    }

    /// Puts a cached block on top of the pair's partition.
    fn refresh(&mut self, slot: Slot, pair: PairId) {
        let partition = self.pairs[pair].partition;
        if self.buffers[slot].partition == Some(partition) {
            self.unlink(slot);
            self.link(slot, Some(partition));
        } else {
            self.release(slot, pair);
            self.link(slot, Some(partition));
            self.charge(pair);
        }
    }

    fn spend(&mut self, slot: Slot, pair: PairId) {
        self.release(slot, pair);
        self.link(slot, None);
    }

    /// Takes a block off its list and off the account of `pair`, or else of whoever pays for it.
    fn release(&mut self, slot: Slot, pair: PairId) {
        let Some(partition) = self.unlink(slot) else {
            return;
        };
        let pays = self.pairs[pair].partition == partition && self.pairs[pair].held > 0;
        let other = self.partitions[partition].payers.coldest().map(PairId::new);
        if let Some(payer) = pays.then_some(pair).or(other) {
            self.refund(payer);
        }
    }

    #[inline(always)]
    fn unlink(&mut self, slot: Slot) -> Option<PartitionId> {
        let partition = self.buffers[slot].partition;
        let list = match partition {
            Some(partition) => &mut self.partitions[partition].blocks,
            None => &mut self.spent,
        };
        self.buffer_links.remove(list, slot.0);
        partition
    }

    #[inline(always)]
    fn link(&mut self, slot: Slot, partition: Option<PartitionId>) {
        let (list, used_at) = match partition.map(|id| &mut self.partitions[id]) {
            Some(partition) => (&mut partition.blocks, partition.clock),
            None => (&mut self.spent, 0),
        };
        self.buffer_links.push_hot(list, slot.0);
        self.buffers[slot] = Buffer { partition, used_at };
    }

    /// Unlinks the block that the pair's partition values least.
    #[inline(always)]
    fn evict(&mut self, pair: PairId) -> Option<(Slot, Option<Evicted>)> {
        let pair = &self.pairs[pair];
        let partition = &self.partitions[pair.partition];
        let slot = partition.victim(|slot| self.buffers[slot].used_at)?;
        let evicted = Request::new(self.directory.block(slot), pair.client, partition.range);
        let demote = (pair.pattern() != Pattern::Sequential).then_some(evicted);
        self.unlink(slot);
        Some((slot, demote))
    }

    #[inline(always)]
    fn insert(&mut self, request: Request, pair: PairId) -> Option<Stored> {
        let room = self.find_room(pair)?;
        let (reuse, demote) = match room {
            Room::Unused => (None, None),
            Room::Spent(slot) => {
                self.unlink(slot);
                (Some(slot), None)
            }
            Room::Within => self.evict(pair).map(|(slot, down)| (Some(slot), down))?,
            Room::From(victim) => {
                let (slot, demote) = self.evict(victim)?;
                self.shares.take(self.pairs[victim].client, request.client);
                self.refund(victim);
                (Some(slot), demote)
            }
        };
        let slot = self.directory.insert(request, reuse);
        self.link(slot, Some(self.pairs[pair].partition));
        if room != Room::Within {
            self.charge(pair);
        }
        Some(Stored::Placed { slot, demote })
    }
}

impl Policy for Mc2 {
    #[inline(always)]
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        let pair = self.access(request);
        let partition = self.pairs[pair].partition;
        let bystander = self.is_bystander(pair, request.scan);
        let keep = self.keeps(pair, mode);
        let Some(slot) = self.directory.visit(request) else {
            let wanted = match bystander {
                true => keep && self.may_use_idle_room(pair),
                false => keep && self.find_room(pair).is_some(),
            };
            return Lookup::Miss { wanted };
        };
        self.partitions[partition].hits += 1;
        if !bystander && self.may_move(slot, pair) {
            if keep {
                self.refresh(slot, pair);
            } else {
                self.spend(slot, pair);
            }
        }
        Lookup::Hit(slot)
    }

    #[inline(always)]
    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if matches!(arrival, Arrival::Write(_)) {
            return Stored::Refused;
        }
        let pair = self.access(request);
        let kept_above = matches!(arrival, Arrival::Fill(mode) if !self.keeps(pair, mode));
        let bystander = self.is_bystander(pair, request.scan);
        if kept_above || bystander && !self.may_use_idle_room(pair) {
            return Stored::Refused;
        }
        if bystander {
            return self.store_as_spent(request);
        }
        let Some(slot) = self.directory.visit(request) else {
            return self.insert(request, pair).unwrap_or(Stored::Refused);
        };
        if self.may_move(slot, pair) {
            self.refresh(slot, pair);
        }
        Stored::Present
    }

    fn retire(&mut self, request: Request) {
        let Some(slot) = self.directory.find(request.block) else {
            return;
        };
        let pair = self.pair_for(request);
        let partition = self.pairs[pair].partition;
        let private = self.buffers[slot].partition == Some(partition)
            && !self.partitions[partition].is_shared();
        if private || self.directory.used_only_by(slot, request.client) {
            self.spend(slot, pair);
        }
    }

    fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        self.join(client);
        self.repartition(client, hints);
    }

    fn leave(&mut self, client: ClientId) {
        if self.shares.has_joined(client) {
            self.repartition(client, &[]);
            self.shares.leave(client);
        }
    }

    fn placement(&self, client: ClientId) -> Placement {
        self.summarise_client(client)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.partitions.iter().map(Partition::summary).collect()
    }

    fn occupied(&self) -> u32 {
        self.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.recount()
    }
}
