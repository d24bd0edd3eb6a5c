//! PROMOTE-LRU (Gill, FAST 2008): a level passes a block up with a probability p, and otherwise
//! keeps it for itself. There are no demotions. Each client's p adapts until an unused block lives
//! as long in this level as in the one above.
//!
//! The paper's bit in a reply is the tag here: it names the lowest level that chose to keep the block.
//!
//! Departures. Lives are counted in requests, not seconds. `shared_buffers` keeps every page that it
//! reads, whatever the tag says. A READ-SAVE is never promoted, since nothing above would keep it.
//! A live server counts a proxy's level once for each of its instances, which raises the limit on p.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::books::{PerSlot, grown, summaries};
use crate::demote::Demote;
use crate::{
    Above, Arrival, ClientId, Lookup, Policy, ReadMode, Request, Seat, Stored, Tag, Tags, Wants,
};

/// p adapts this many times in a life of the level.
const STEPS_PER_LIFE: u64 = 10;
/// At 0, p would stay there.
const LEAST_PROBABILITY: f64 = 1e-3;
/// A step that has closed this much of the gap between the lives is given time to work.
const PROGRESS: f64 = 0.05;
/// The counts of traffic are halved after this many reads for each block of the level.
const READS_PER_BLOCK: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Client {
    above: Above,
    /// p, once it has been adapted.
    probability: Option<f64>,
    /// From -1 to 1: how much longer the life above was than this level's, at the last step.
    gap: f64,
    reads: u64,
    misses: u64,
}

pub struct Promote {
    seat: Seat,
    stack: Demote,
    used_at: PerSlot<u64>,
    /// Counts reads.
    now: u64,
    next_step: u64,
    clients: Vec<Client>,
    /// The sum of the clients' `reads`.
    reads: u64,
    blocks_above: u64,
    random: Xoshiro256PlusPlus,
    keeps_last_read: bool,
    /// A fill that no read came before is for the first level that takes it.
    claimed_fill: Tag,
}

impl Promote {
    pub fn new(seat: Seat) -> Self {
        Self {
            seat,
            stack: Demote::new(seat),
            used_at: PerSlot::new(seat),
            now: 0,
            next_step: 0,
            clients: Vec::new(),
            reads: 0,
            blocks_above: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(seat.level.into()),
            keeps_last_read: false,
            claimed_fill: Tag::NONE,
        }
    }

    /// The upper levels' share of the size.
    fn most_probability(&self) -> f64 {
        let all = self.blocks_above + u64::from(self.seat.capacity);
        self.blocks_above as f64 / all.max(1) as f64
    }

    fn chooses_to_keep(&mut self, client: ClientId, mode: ReadMode) -> bool {
        let most = self.most_probability();
        let adapted = grown(&mut self.clients, client.index()).probability;
        mode == ReadMode::ReadSave
            || self.random.random::<f64>() >= adapted.map_or(most, |p| p.min(most))
    }

    /// In reads of this level. A level that is still filling has none.
    fn own_life(&self) -> Option<u64> {
        let is_full = self.stack.residents.directory.unused() == 0;
        let coldest = self.stack.least_recent().filter(|_| is_full)?;
        Some(self.now - self.used_at[coldest])
    }

    fn count_read(&mut self, client: ClientId, missed: bool) {
        let counts = grown(&mut self.clients, client.index());
        counts.reads += 1;
        counts.misses += u64::from(missed);
        self.reads += 1;
        if self.reads > READS_PER_BLOCK * u64::from(self.seat.capacity.max(256)) {
            for counts in &mut self.clients {
                (counts.reads, counts.misses) = (counts.reads / 2, counts.misses / 2);
            }
            self.reads = self.clients.iter().map(|counts| counts.reads).sum();
        }
    }

    fn adapt(&mut self, own_life: u64) {
        let most = self.most_probability();
        for client in self.clients.iter_mut().filter(|client| client.reads > 0) {
            let Some(life) = client.above.life else {
                continue;
            };
            let above = life * self.reads as f64 / client.reads as f64;
            let gap = (above - own_life as f64) / (above + own_life as f64);
            if !(-1.0..=1.0).contains(&gap) {
                continue;
            }
            let earlier = std::mem::replace(&mut client.gap, gap);
            if gap * earlier <= 0.0 || gap.abs() > (1.0 - PROGRESS) * earlier.abs() {
                let p = client.probability.unwrap_or(most);
                let p = p + p * (1.0 - p) * gap;
                client.probability = Some(p.max(LEAST_PROBABILITY).min(most));
            }
        }
    }
}

impl Policy for Promote {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        (self.now, self.claimed_fill) = (self.now + 1, Tag::NONE);
        if self.now >= self.next_step
            && let Some(life) = self.own_life()
        {
            self.adapt(life);
            self.next_step = self.now + life.max(self.seat.capacity.into()) / STEPS_PER_LIFE;
        }
        self.keeps_last_read = self.chooses_to_keep(request.client, mode);
        let lookup = match self.keeps_last_read {
            true => self.stack.read(request, ReadMode::ReadSave),
            false => self.stack.read(request, ReadMode::Read),
        };
        if let Lookup::Hit(slot) = lookup {
            self.used_at[slot] = self.now;
        }
        self.count_read(request.client, !matches!(lookup, Lookup::Hit(_)));
        lookup
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let keeps = match (arrival, request.tag) {
            // No read came first, so the choice is yet to be made.
            (Arrival::Fill(mode), Tag::NONE) => self.chooses_to_keep(request.client, mode),
            (Arrival::Fill(_), Tag(level)) => level == self.seat.level,
            _ => false,
        };
        self.claimed_fill = if keeps {
            Tag(self.seat.level)
        } else {
            Tag::NONE
        };
        if !keeps {
            return Stored::Refused;
        }
        let stored = self.stack.store(request, Arrival::Demote);
        if let Some(slot) = self.stack.residents.directory.find(request.block) {
            self.used_at[slot] = self.now;
        }
        stored
    }

    fn retire(&mut self, request: Request) {
        self.stack.retire(request);
    }

    fn tags(&self, request: Request) -> Tags {
        let keeper = self.keeps_last_read.then_some(Tag(self.seat.level));
        Tags {
            down: request.tag.max(self.claimed_fill),
            up: keeper.unwrap_or_default(),
        }
    }

    fn set_above(&mut self, client: ClientId, above: Above) {
        let old = &mut grown(&mut self.clients, client.index()).above;
        self.blocks_above = self.blocks_above - u64::from(old.blocks) + u64::from(above.blocks);
        *old = above;
    }

    fn life(&self, client: ClientId) -> Option<f64> {
        let misses = self.clients.get(client.index())?.misses;
        Some(self.own_life()? as f64 * misses as f64 / self.reads.max(1) as f64)
    }

    fn leave(&mut self, client: ClientId) {
        self.set_above(client, Above::default());
        self.reads -= std::mem::take(&mut self.clients[client.index()]).reads;
    }

    summaries!(stack.residents, Wants::INCLUSIVE);

    fn validate(&self) -> Result<(), String> {
        self.stack.validate()
    }
}
