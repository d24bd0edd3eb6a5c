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
    uses_tags: bool,
    demotable_levels: usize,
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
            uses_tags: plan.levels.iter().any(|(policy, _)| policy.uses_tags()),
            demotable_levels: plan.demotable_levels(),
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
    #[inline]
    pub fn level(&mut self, client: ClientId, level: usize) -> &mut dyn Policy {
        match level.checked_sub(1) {
            None => self.first(client).policy.as_mut(),
            Some(lower) => self.lower[lower].as_mut(),
        }
    }

    /// By the level that they were sent to, since the last call.
    #[inline]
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
    #[inline]
    pub fn access(&mut self, request: Request) -> Option<usize> {
        // Nothing above the first level keeps the block.
        self.read(request, ReadMode::ReadSave).0
    }

    /// Also returns whether a level wanted the block as a fill.
    #[inline]
    pub fn read(&mut self, request: Request, mode: ReadMode) -> (Option<usize>, bool) {
        if self.reserves_a_buffer && self.first(request.client).reserved == Some(request.block) {
            return (Some(0), false);
        }
        match self.uses_tags {
            true => self.read_through::<true>(request, mode),
            false => self.read_through::<false>(request, mode),
        }
    }

    /// Offers a block that no level was asked for, to each level in turn as a proxy would.
    pub fn offer(&mut self, mut request: Request, mut arrival: Arrival) {
        if arrival == Arrival::Demote {
            self.demote(0, request);
            return;
        }
        for level in 0..self.plan.levels.len() {
            let kept = self.store(level, request, arrival).is_some();
            request.tag = self.level(request.client, level).tags(request).down;
            if kept && matches!(arrival, Arrival::Fill(_)) {
                arrival = Arrival::Fill(ReadMode::Read);
            }
        }
    }

    /// Puts a block in the last level, if its policy will have it.
    pub fn preload(&mut self, request: Request) {
        let last = self.plan.levels.len() - 1;
        if self.store(last, request, Arrival::Demote).is_none() {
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

    #[inline]
    fn first(&mut self, client: ClientId) -> &mut FirstLevel {
        let index = if self.lower.is_empty() {
            0
        } else {
            client.index()
        };
        if self.first.len() <= index {
            self.add_first_levels(index);
        }
        &mut self.first[index]
    }

    #[cold]
    fn add_first_levels(&mut self, last: usize) {
        while self.first.len() <= last {
            let (policy, reserved) = (self.plan.build(0), None);
            self.first.push(FirstLevel { policy, reserved });
        }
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

    /// Goes down until a level hits, and then fills the levels that want the block, from below.
    /// Most policies need no `TAGS`, and run much faster without.
    fn read_through<const TAGS: bool>(
        &mut self,
        mut request: Request,
        mut mode: ReadMode,
    ) -> (Option<usize>, bool) {
        let client = request.client;
        if TAGS {
            self.count_access(client);
        }
        // A bit for each level: it wants a fill; it was asked with READ-SAVE.
        let (mut wanting, mut saving, mut asked) = (0u32, 0u32, 0);
        let (mut source, mut answer) = (None, Tag::NONE);
        while asked < self.plan.levels.len() && source.is_none() {
            let cache = self.level(client, asked);
            let lookup = cache.read(request, mode);
            if TAGS {
                let tags = cache.tags(request);
                (request.tag, answer) = (tags.down, answer.max(tags.up));
            }
            source = matches!(lookup, Lookup::Hit(_)).then_some(asked);
            wanting |= u32::from(lookup.is_wanted()) << asked;
            saving |= u32::from(mode == ReadMode::ReadSave) << asked;
            (mode, asked) = (lookup.mode_below(mode), asked + 1);
        }
        if TAGS {
            request.tag = answer;
        }
        for level in (0..asked).rev() {
            if wanting >> level & 1 == 1 {
                let mode = if saving >> level & 1 == 1 {
                    ReadMode::ReadSave
                } else {
                    ReadMode::Read
                };
                self.store(level, request, Arrival::Fill(mode));
            }
            if TAGS {
                self.deliver_notices(level, client);
            }
        }
        if self.reserves_a_buffer && wanting & 1 == 0 && source != Some(0) {
            self.first(client).reserved = Some(request.block);
        }
        (source, wanting != 0)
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

    /// Returns whether the level took the block's bytes, or `None` if it refused the block.
    #[inline]
    fn store(&mut self, level: usize, request: Request, arrival: Arrival) -> Option<bool> {
        match &self.level(request.client, level).store(request, arrival) {
            Stored::Refused => None,
            Stored::Present => Some(false),
            Stored::Placed { demote, .. } => {
                if let Some(victim) = demote {
                    self.demote(level + 1, *victim);
                }
                Some(true)
            }
        }
    }

    /// Returns whether some level took the block's bytes.
    fn demote(&mut self, level: usize, request: Request) -> bool {
        if level >= self.demotable_levels {
            return false;
        }
        let stored = self.store(level, request, Arrival::Demote);
        let moved = stored.unwrap_or_else(|| self.demote(level + 1, request));
        self.demotions[level].sent += 1;
        self.demotions[level].aborted += u64::from(!moved);
        moved
    }
}
