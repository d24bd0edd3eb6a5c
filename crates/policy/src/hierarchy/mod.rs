//! The papers' storage model: a cache for each client, above any number of shared levels.

mod plan;

pub use self::plan::Plan;
use crate::{
    Above, Arrival, BlockId, ClientId, Hint, Lookup, Policy, ReadMode, Request, Stored, Tag,
};

/// A level tells the next how long its blocks live after this many of a client's accesses.
const ACCESSES_BETWEEN_LIVES: u32 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demotions {
    pub sent: u64,
    /// Of those, the ones that moved no block: the levels below had it, or had no use for it.
    pub aborted: u64,
}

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
    clients: Vec<Client>,
    first: Vec<FirstLevel>,
    lower: Vec<Box<dyn Policy>>,
    /// By the level that they were sent to.
    demotions: Vec<Demotions>,
}

impl Hierarchy {
    pub fn new(plan: Plan) -> Self {
        Self {
            reserves_a_buffer: plan.reserves_a_buffer(),
            clients: Vec::new(),
            first: Vec::new(),
            lower: (1..plan.levels.len())
                .map(|level| plan.build(level))
                .collect(),
            demotions: vec![Demotions::default(); plan.levels.len()],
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

    /// By the level that they were sent to, since the last call.
    pub fn take_demotions(&mut self) -> impl Iterator<Item = Demotions> {
        self.demotions.iter_mut().map(std::mem::take)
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

    /// Also returns whether a level wanted the block as a fill.
    pub fn read(&mut self, request: Request, mode: ReadMode) -> (Option<usize>, bool) {
        let accesses = &mut self.client(request.client).accesses;
        *accesses = (*accesses + 1) % ACCESSES_BETWEEN_LIVES;
        if *accesses == 1 {
            self.pass_lives_down(request.client);
        }
        if self.reserves_a_buffer && self.first(request.client).reserved == Some(request.block) {
            return (Some(0), false);
        }
        let (source, _, wanted) = self.read_from(0, request, mode, Tag::NONE);
        (source, wanted)
    }

    /// Offers a block that no level was asked for, to each level in turn as a proxy would.
    pub fn offer(&mut self, mut request: Request, mut arrival: Arrival) {
        if arrival == Arrival::Demote {
            self.demote(0, request);
            return;
        }
        for level in 0..self.plan.levels.len() {
            let kept = self.store(level, request, arrival) != Stored::Refused;
            request.tag = self.level(request.client, level).tags(request).down;
            if kept && matches!(arrival, Arrival::Fill(_)) {
                arrival = Arrival::Fill(ReadMode::Read);
            }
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

    fn first(&mut self, client: ClientId) -> &mut FirstLevel {
        let index = if self.lower.is_empty() {
            0
        } else {
            client.index()
        };
        while self.first.len() <= index {
            let (policy, reserved) = (self.plan.build(0), None);
            self.first.push(FirstLevel { policy, reserved });
        }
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

    /// `claimed` is the greatest tag that the levels above have for the answer. Returns the level
    /// that had the block, the answer's tag, and whether a level wanted a fill.
    fn read_from(
        &mut self,
        level: usize,
        request: Request,
        mode: ReadMode,
        claimed: Tag,
    ) -> (Option<usize>, Tag, bool) {
        if level == self.plan.levels.len() {
            return (None, claimed, false);
        }
        let cache = self.level(request.client, level);
        let (lookup, tags) = (cache.read(request, mode), cache.tags(request));
        let claimed = claimed.max(tags.up);
        if matches!(lookup, Lookup::Hit(_)) {
            self.deliver_notices(level, request.client);
            return (Some(level), claimed, false);
        }
        let onward = Request {
            tag: tags.down,
            ..request
        };
        let (source, tag, wanted) =
            self.read_from(level + 1, onward, lookup.mode_below(mode), claimed);
        if lookup.is_wanted() {
            self.store(level, Request { tag, ..request }, Arrival::Fill(mode));
        } else if level == 0 && self.reserves_a_buffer {
            self.first(request.client).reserved = Some(request.block);
        }
        self.deliver_notices(level, request.client);
        (source, tag, wanted || lookup.is_wanted())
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

    /// Returns whether some level took the block's bytes.
    fn demote(&mut self, level: usize, request: Request) -> bool {
        let mut from_here_on = self.plan.levels.iter().skip(level);
        if !from_here_on.any(|(policy, _)| policy.takes_demotions()) {
            return false;
        }
        let moved = match self.store(level, request, Arrival::Demote) {
            Stored::Placed { .. } => true,
            Stored::Present => false,
            Stored::Refused => self.demote(level + 1, request),
        };
        self.demotions[level].sent += 1;
        self.demotions[level].aborted += u64::from(!moved);
        moved
    }
}
