//! Drives one hierarchy of online policies. Under a recording it also plays the extension's part,
//! which sends the tier only what the policy has said it wants.

use foldhash::{HashMap, HashSet};
use mlcache_policy::{
    Above, Arrival, BlockId, ClientId, Hierarchy, Hint, Pattern, Placement, Plan, RangeId,
    ReadMode, Request, Tally, Wants,
};
use mlcache_trace::{Event, Hints, Outcome};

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
    /// By client: it has made its first access. A recording has reads, not accesses.
    known: Vec<bool>,
    answers: HashMap<ClientId, Answer>,
    /// Pages in `shared_buffers` that will not be demoted.
    in_tier: HashSet<(ClientId, BlockId)>,
}

impl Replay {
    pub fn new(plan: Plan) -> Self {
        Self {
            known: Vec::new(),
            levels: Hierarchy::new(plan),
            answers: HashMap::default(),
            in_tier: HashSet::default(),
        }
    }

    pub fn tally(&mut self) -> &mut Tally {
        &mut self.levels.tally
    }

    /// If `is_alone`, the events are all of one client, which is the first here.
    pub fn play(&mut self, mut events: &[Event], is_alone: bool) {
        let own = |request: &Request| match is_alone {
            true => Request {
                client: ClientId(0),
                ..*request
            },
            false => *request,
        };
        while let Some(event) = events.first() {
            let client = if is_alone {
                ClientId(0)
            } else {
                event.client()
            };
            let is_access = |event: &Event| match event {
                Event::Read(request, _) => self.is_known(own(request).client),
                _ => false,
            };
            let accesses = events.iter().take_while(|event| is_access(event)).count();
            let requests = events[..accesses].iter().filter_map(|event| match event {
                Event::Read(request, _) => Some(own(request)),
                _ => None,
            });
            match accesses {
                0 => self.play_one(event, client),
                _ => self.levels.access_all(requests),
            }
            events = &events[accesses.max(1)..];
        }
    }

    fn is_known(&self, client: ClientId) -> bool {
        self.known.get(client.index()) == Some(&true)
    }

    fn play_one(&mut self, event: &Event, client: ClientId) {
        let own = |request: &Request| Request { client, ..*request };
        match event {
            Event::Read(request, outcome) if self.levels.plan().is_tier => {
                self.read_from_tier(own(request), *outcome)
            }
            Event::Read(request, _) => self.first_access(own(request)),
            Event::Evict(request) => {
                let is_in_tier = self.in_tier.remove(&(client, request.block));
                if !is_in_tier && self.answer(client).wants(request.range).demotes {
                    self.levels.offer(own(request), Arrival::Demote);
                }
            }
            Event::Write(request, cause) if !self.levels.plan().is_tier => {
                self.levels.offer(own(request), Arrival::Write(*cause));
            }
            Event::Write(request, cause) => {
                self.in_tier.remove(&(client, request.block));
                if self.answer(client).wants(request.range).writes {
                    self.levels.offer(own(request), Arrival::Write(*cause));
                    if cause.is_for_eviction() {
                        self.in_tier.insert((client, request.block));
                    }
                }
            }
            Event::Overwritten(request) => {
                self.in_tier.remove(&(client, request.block));
                self.levels.retire(own(request));
            }
            Event::Resident(request) => self.levels.preload(own(request)),
            Event::Hints(_, hints) => self.report(client, hints),
            Event::Leave(_) => self.levels.leave(client),
        }
    }

    fn first_access(&mut self, request: Request) {
        let client = request.client.index();
        self.known.resize(self.known.len().max(client + 1), false);
        self.known[client] = true;
        if !self.levels.plan().has_hints {
            // One range of unknown size, which is shared if other clients name it too.
            let hint = Hint::new(request.range, Pattern::Random, u32::MAX, 1.0);
            self.levels.set_hints(request.client, &[hint]);
        }
        self.levels.access(request);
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

    fn read_from_tier(&mut self, request: Request, outcome: Option<Outcome>) {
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
                self.levels.tally.of(request.client).count_read(None);
                (None, is_wanted)
            }
            _ => self.levels.read(request, mode),
        };
        let page = (request.client, request.block);
        match is_inclusive && !request.scan && (is_filled || source.is_some()) {
            true => self.in_tier.insert(page),
            false => self.in_tier.remove(&page),
        };
    }
}
