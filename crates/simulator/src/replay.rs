//! Drives one hierarchy of online policies. Under a recording it also plays the extension's part,
//! which sends the tier only what the policy has said it wants.

use foldhash::{HashMap, HashSet};
use mlcache_policy::{
    Above, Arrival, BlockId, ClientId, Hierarchy, Hint, Pattern, Placement, Plan, RangeId,
    ReadMode, Request, Wants,
};
use mlcache_trace::{Event, Hints, Outcome};

use crate::tally::Tally;

/// The tier's answer to a client's last hints: that of each level whose wants count.
struct Answer(Vec<Placement>);

impl Answer {
    fn wants(&self, range: RangeId) -> Wants {
        let wants = self.0.iter().map(|placement| placement.of(range).wants);
        wants.fold(Wants::default(), Wants::or)
    }

    /// Whether a page that was read stays in a shared partition, so that demoting it adds nothing.
    fn is_inclusive(&self, range: RangeId) -> bool {
        let is_in_proxy = self.0.len() > 1 && self.0[0].of(range).allocated > 0;
        let is_shared = self.0.last().is_some_and(|server| server.of(range).shared);
        is_shared && self.wants(range).reads && !is_in_proxy
    }
}

pub struct Replay {
    levels: Hierarchy,
    pub tally: Tally,
    answers: HashMap<ClientId, Answer>,
    /// Pages in `shared_buffers` that will not be demoted.
    in_tier: HashSet<(ClientId, BlockId)>,
}

impl Replay {
    pub fn new(plan: Plan) -> Self {
        Self {
            tally: Tally::new(plan.levels.len()),
            levels: Hierarchy::new(plan),
            answers: HashMap::default(),
            in_tier: HashSet::default(),
        }
    }

    /// `event` happens to `client`, whichever client it names.
    pub fn play(&mut self, event: &Event, client: ClientId) {
        let own = |request: &Request| Request { client, ..*request };
        match event {
            Event::Read(request, outcome) => {
                let source = match self.levels.plan().is_tier {
                    true => self.read_from_tier(own(request), *outcome),
                    false => self.access(own(request)),
                };
                self.tally.of(client).count_read(source);
            }
            Event::Evict(request) => {
                let is_in_tier = self.in_tier.remove(&(client, request.block));
                if !is_in_tier && self.answer(client).wants(request.range).demotes {
                    self.levels.offer(own(request), Arrival::Demote);
                }
            }
            Event::Write(request, cause) => {
                self.in_tier.remove(&(client, request.block));
                self.levels.offer(own(request), Arrival::Write(*cause));
            }
            Event::Overwritten(request) => {
                self.in_tier.remove(&(client, request.block));
                self.levels.retire(own(request));
            }
            Event::Resident(request) => self.levels.preload(own(request)),
            Event::Hints(_, hints) => self.report(client, hints),
            Event::Leave(_) => self.levels.leave(client),
        }
        self.tally
            .of(client)
            .count_demotions(self.levels.take_demotions());
    }

    fn access(&mut self, request: Request) -> Option<usize> {
        if !self.levels.plan().has_hints && self.tally.of(request.client).is_untouched() {
            // One range of unknown size, which is shared if other clients name it too.
            let hint = Hint::new(request.range, Pattern::Random, u32::MAX, 1.0);
            self.levels.set_hints(request.client, &[hint]);
        }
        self.levels.access(request)
    }

    fn report(&mut self, client: ClientId, Hints { buffers, hints }: &Hints) {
        self.levels.set_hints(client, hints);
        let plan = self.levels.plan();
        if plan.is_tier {
            let heard = if plan.levels[0].0.directs(plan.seat(0)) {
                1
            } else {
                plan.levels.len()
            };
            self.levels
                .set_above(client, Above::shared_buffers(*buffers));
            let placements =
                (0..heard).map(|level| self.levels.level(client, level).placement(client));
            self.answers.insert(client, Answer(placements.collect()));
        }
    }

    fn answer(&mut self, client: ClientId) -> &Answer {
        if !self.answers.contains_key(&client) {
            self.report(
                client,
                &Hints {
                    buffers: 0,
                    hints: Vec::new(),
                },
            );
        }
        &self.answers[&client]
    }

    fn read_from_tier(&mut self, request: Request, outcome: Option<Outcome>) -> Option<usize> {
        let mode = if request.scan {
            ReadMode::ReadSave
        } else {
            ReadMode::Read
        };
        let answer = self.answer(request.client);
        let (wants, is_inclusive) = (
            answer.wants(request.range),
            answer.is_inclusive(request.range),
        );
        let (source, is_filled) = match outcome {
            Some(Outcome::Unasked) => {
                let is_wanted = wants.admits(Arrival::Fill(mode));
                if is_wanted {
                    self.levels.offer(request, Arrival::Fill(mode));
                }
                (None, is_wanted)
            }
            _ => self.levels.read(request, mode),
        };
        let page = (request.client, request.block);
        match is_inclusive && !request.scan && (is_filled || source.is_some()) {
            true => self.in_tier.insert(page),
            false => self.in_tier.remove(&page),
        };
        source
    }
}
