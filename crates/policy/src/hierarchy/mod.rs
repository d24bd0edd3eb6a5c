//! The papers' storage model: a cache for each client, above any number of shared levels.

mod plan;
mod stage;
mod tally;

pub use self::plan::Plan;
pub use self::stage::{Stage, Step};
pub use self::tally::{Counts, LevelCounts, Tally};
use crate::{
    Above, Arrival, BlockId, ClientId, Hint, Lookup, Policy, ReadMode, Request, Stored, Tag,
};

/// A level tells the next how long its blocks live after this many of a client's accesses.
const ACCESSES_BETWEEN_LIVES: u32 = 64;

struct FirstLevel {
    policy: Box<dyn Policy>,
    /// The block in Karma's reserved buffer.
    reserved: Option<BlockId>,
}

#[derive(Default)]
struct Client {
    /// What is above the first level.
    above: Above,
    accesses: u32,
}

pub struct Hierarchy {
    plan: Plan,
    reserves_a_buffer: bool,
    uses_tags: bool,
    demotable_levels: usize,
    clients: Vec<Client>,
    first: Vec<FirstLevel>,
    lower: Vec<Box<dyn Policy>>,
    pub tally: Tally,
    /// Scratch space for `access_all`.
    batches: [Vec<Step>; 2],
}

impl Hierarchy {
    pub fn new(plan: Plan) -> Self {
        Self {
            reserves_a_buffer: plan.reserves_a_buffer(),
            uses_tags: plan.levels.iter().any(|(policy, _)| policy.uses_tags()),
            demotable_levels: plan.demotable_levels(),
            clients: Vec::new(),
            first: Vec::new(),
            lower: (1..plan.levels.len())
                .map(|level| plan.build(level))
                .collect(),
            tally: Tally::new(plan.levels.len()),
            batches: Default::default(),
            plan,
        }
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The client's cache at `level`, counted from 0.
    pub fn level(&mut self, client: ClientId, level: usize) -> &mut dyn Policy {
        match level.checked_sub(1) {
            None => self.first(client).policy.as_mut(),
            Some(lower) => self.lower[lower].as_mut(),
        }
    }

    /// Passes the hints down, so that each level allocates for what the levels above leave.
    pub fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let mut hints = hints.to_vec();
        for level in 0..self.plan.levels.len() {
            let cache = self.level(client, level);
            cache.set_hints(client, &hints);
            let placement = cache.placement(client);
            for hint in &mut hints {
                let here = placement.of(hint.range).allocated;
                hint.held_above = hint.held_above.saturating_add(here);
            }
        }
    }

    pub fn set_above(&mut self, client: ClientId, above: Above) {
        self.client(client).above = above;
        self.pass_lives_down(client);
    }

    /// Serves an application's access. Returns the level that had the block, or `None` for the disk.
    pub fn access(&mut self, request: Request) -> Option<usize> {
        // Nothing above the first level keeps the block.
        self.read(request, ReadMode::ReadSave).0
    }

    /// Goes down until a level hits, and then fills the levels that want the block, from below.
    /// Also returns whether any did.
    pub fn read(&mut self, mut request: Request, mut mode: ReadMode) -> (Option<usize>, bool) {
        let client = request.client;
        if self.reserves_a_buffer && self.first(client).reserved == Some(request.block) {
            self.tally.of(client).count_read(Some(0));
            return (Some(0), false);
        }
        self.count_access(client);
        let (mut fills, mut asked) = ([None; Plan::MAX_LEVELS], 0);
        let (mut source, mut answer) = (None, Tag::NONE);
        while asked < self.plan.levels.len() && source.is_none() {
            let cache = self.level(client, asked);
            let (lookup, tags) = (cache.read(request, mode), cache.tags(request));
            (request.tag, answer) = (tags.down, answer.max(tags.up));
            source = matches!(lookup, Lookup::Hit(_)).then_some(asked);
            fills[asked] = lookup.is_wanted().then_some(mode);
            (mode, asked) = (lookup.mode_below(mode), asked + 1);
        }
        request.tag = answer;
        for level in (0..asked).rev() {
            if let Some(mode) = fills[level] {
                self.store(level, request, Arrival::Fill(mode));
            }
            self.deliver_notices(level, client);
        }
        if self.reserves_a_buffer && fills[0].is_none() && source != Some(0) {
            self.first(client).reserved = Some(request.block);
        }
        self.tally.of(client).count_read(source);
        (source, fills[..asked].iter().any(Option::is_some))
    }

    /// Offers a block that no level was asked for, to each level in turn as a proxy would.
    pub fn offer(&mut self, mut request: Request, mut arrival: Arrival) {
        if arrival == Arrival::Demote {
            self.demote(0, request);
            return;
        }
        for level in 0..self.plan.levels.len() {
            let kept = self.store(level, request, arrival) != Stored::Refused;
            let cache = self.level(request.client, level);
            arrival = arrival.below(kept && !cache.is_transient(request));
            request.tag = cache.tags(request).down;
        }
    }

    /// Puts a block in the last level, if its policy will have it.
    pub fn preload(&mut self, request: Request) {
        let last = self.plan.levels.len() - 1;
        if self.store(last, request, Arrival::Demote) == Stored::Refused {
            self.store(last, request, Arrival::Fill(ReadMode::ReadSave));
        }
    }

    pub fn retire(&mut self, request: Request) {
        for level in 0..self.plan.levels.len() {
            self.level(request.client, level).retire(request);
        }
    }

    pub fn leave(&mut self, client: ClientId) {
        for level in 0..self.plan.levels.len() {
            self.level(client, level).leave(client);
        }
    }

    fn client(&mut self, client: ClientId) -> &mut Client {
        crate::books::grown(&mut self.clients, client.index())
    }

    /// Builds the client's first level, if it is new.
    fn first_index(&mut self, client: ClientId) -> usize {
        let index = if self.lower.is_empty() {
            0
        } else {
            client.index()
        };
        while self.first.len() <= index {
            let (policy, reserved) = (self.plan.build(0), None);
            self.first.push(FirstLevel { policy, reserved });
        }
        index
    }

    fn first(&mut self, client: ClientId) -> &mut FirstLevel {
        let index = self.first_index(client);
        &mut self.first[index]
    }

    fn pass_lives_down(&mut self, client: ClientId) {
        let mut above = self.client(client).above;
        for level in 0..self.plan.levels.len() {
            let blocks = above.blocks.saturating_add(self.plan.levels[level].1);
            let cache = self.level(client, level);
            cache.set_above(client, above);
            let life = cache.life(client);
            above = Above { blocks, life };
        }
    }

    fn count_access(&mut self, client: ClientId) {
        let accesses = &mut self.client(client).accesses;
        *accesses = (*accesses + 1) % ACCESSES_BETWEEN_LIVES;
        if *accesses == 1 {
            self.pass_lives_down(client);
        }
    }

    fn deliver_notices(&mut self, from: usize, client: ClientId) {
        while from > 0
            && let Some(departure) = self.level(client, from).next_departure(client)
        {
            (0..from).for_each(|level| self.level(client, level).departed(departure));
        }
    }

    fn store(&mut self, level: usize, request: Request, arrival: Arrival) -> Stored {
        let stored = self.level(request.client, level).store(request, arrival);
        if let Stored::Placed {
            demote: Some(victim),
            ..
        } = stored
        {
            self.demote(level + 1, victim);
        }
        stored
    }

    fn demote(&mut self, first: usize, request: Request) {
        for level in first..self.demotable_levels {
            let stored = self.store(level, request, Arrival::Demote);
            let goes_on = stored == Stored::Refused && level + 1 < self.demotable_levels;
            let is_aborted = !goes_on && !matches!(stored, Stored::Placed { .. });
            self.tally
                .of(request.client)
                .count_demotion(level, is_aborted);
            if !goes_on {
                break;
            }
        }
    }
}
