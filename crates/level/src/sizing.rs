//! Predicts the hit ratio at other sizes. Small copies of the policy each see the same sample of the pages,
//! and have that part of the memory that they stand for.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use mlcache_policy::{
    Above, Arrival, BlockId, ClicOptions, ClientId, Hint, Lookup, Policy, PolicyName, ReadMode,
    Request, Seat,
};
use mlcache_protocol::{PageName, Prediction};

const FACTORS: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// Of the copy at the present size.
const BLOCKS: u32 = 1024;
/// A read weighs about a third as much after this many more have been sampled. That spans several rounds of a
/// workload that takes turns between scans and lookups.
const LONGEST_MEMORY: f64 = 65_536.0;
/// Until then the memory is this part of all the sampled reads, so that those of a cold start fade early.
const YOUNG_MEMORY: f64 = 0.5;
/// Fewer sampled reads give no prediction.
const LEAST_READS: f64 = 256.0;
const AWAITED: usize = 1024;

struct Model {
    factor: f64,
    policy: Box<dyn Policy>,
    misses: f64,
}

pub struct Sizing {
    policy: PolicyName,
    clic: ClicOptions,
    seat: Seat,
    /// The capacity for which the sample was chosen.
    first_capacity: u32,
    /// One page in this many is in the sample.
    one_in: u32,
    models: Vec<Model>,
    /// Sampled or not. A very hot page would upset a count of the sampled ones, and it hardly ever misses.
    reads: f64,
    /// Since the start.
    sampled_reads: u64,
    /// Sampled reads whose fills may follow, by hash. The models have made their own already.
    awaited: Vec<Option<BlockId>>,
}

fn model_capacity(factor: f64, capacity: u32, one_in: u32) -> u32 {
    (factor * f64::from(capacity) / f64::from(one_in)).ceil() as u32
}

impl Sizing {
    /// `seat` is that of the level itself.
    pub fn new(policy: PolicyName, clic: ClicOptions, seat: Seat) -> Self {
        let one_in = seat.capacity.div_ceil(BLOCKS).max(2);
        let model = |factor: f64| Model {
            factor,
            policy: policy.build(
                Seat {
                    capacity: model_capacity(factor, seat.capacity, one_in),
                    ..seat
                },
                clic,
            ),
            misses: 0.0,
        };
        Self {
            policy,
            clic,
            seat,
            first_capacity: seat.capacity,
            one_in,
            models: FACTORS.map(model).into(),
            reads: 0.0,
            sampled_reads: 0,
            awaited: vec![None; AWAITED],
        }
    }

    /// The models follow the level. They start over once the sample no longer suits its size, which for models
    /// that cannot change theirs is soon.
    pub fn resize(&mut self, capacity: u32) {
        let leeway = if self.policy.resizes() { 3.0 } else { 1.1 };
        self.seat.capacity = capacity;
        let change = f64::from(capacity) / f64::from(self.first_capacity);
        if !(1.0 / leeway..leeway).contains(&change) {
            *self = Self::new(self.policy, self.clic, self.seat);
        }
        for Model { factor, policy, .. } in &mut self.models {
            policy.resize(model_capacity(*factor, capacity, self.one_in), &mut drop);
        }
    }

    /// Just one of each run of blocks is, so that chance makes no table's sample too large or too small.
    fn is_sampled(&self, page: &PageName) -> bool {
        let (run, place) = (page.block() / self.one_in, page.block() % self.one_in);
        let hash = FixedState::with_seed(1).hash_one((page.range(), run));
        (hash >> 32) as u32 % self.one_in == place
    }

    fn awaited(&mut self, block: BlockId) -> &mut Option<BlockId> {
        &mut self.awaited[block.0 as usize % AWAITED]
    }

    pub fn read(&mut self, page: &PageName, request: Request, mode: ReadMode) {
        self.reads += 1.0;
        if !self.is_sampled(page) {
            return;
        }
        *self.awaited(request.block) = Some(request.block);
        self.sampled_reads += 1;
        let memory =
            (self.sampled_reads as f64 * YOUNG_MEMORY).clamp(4.0 * LEAST_READS, LONGEST_MEMORY);
        let fading = 1.0 - 1.0 / memory;
        self.reads *= fading;
        for Model { policy, misses, .. } in &mut self.models {
            let lookup = policy.read(request, mode);
            *misses = *misses * fading + f64::from(!matches!(lookup, Lookup::Hit(_)));
            if lookup.is_wanted() {
                policy.store(request, Arrival::Fill(mode));
            }
        }
    }

    pub fn store(&mut self, page: &PageName, request: Request, arrival: Arrival) {
        let is_fill = matches!(arrival, Arrival::Fill(_));
        if self.is_sampled(page)
            && !(is_fill && *self.awaited(request.block) == Some(request.block))
        {
            self.each(|policy| _ = policy.store(request, arrival));
        }
    }

    pub fn retire(&mut self, page: &PageName, request: Request) {
        if self.is_sampled(page) {
            self.each(|policy| policy.retire(request));
        }
    }

    pub fn report(&mut self, client: ClientId, hints: &[Hint], above: Above) {
        let one_in = self.one_in;
        let sampled = |hint: &Hint| Hint {
            blocks: hint.blocks.div_ceil(one_in),
            held_above: hint.held_above.div_ceil(one_in),
            ..hint.clone()
        };
        let hints = Vec::from_iter(hints.iter().map(sampled));
        let above = Above {
            blocks: above.blocks.div_ceil(one_in),
            life: above.life.map(|life| life / f64::from(one_in)),
        };
        self.each(|policy| {
            policy.set_hints(client, &hints);
            policy.set_above(client, above);
        });
    }

    pub fn leave(&mut self, client: ClientId) {
        self.each(|policy| policy.leave(client));
    }

    fn each(&mut self, mut change: impl FnMut(&mut dyn Policy)) {
        self.models
            .iter_mut()
            .for_each(|model| change(&mut *model.policy));
    }

    pub fn predictions(&self) -> Vec<Prediction> {
        let sampled = self.reads / f64::from(self.one_in);
        let prediction = |model: &Model| Prediction {
            factor: model.factor,
            blocks: (model.factor * f64::from(self.seat.capacity)) as u64,
            reads: self.reads,
            hit_ratio: (sampled >= LEAST_READS).then(|| (1.0 - model.misses / sampled).max(0.0)),
        };
        self.models.iter().map(prediction).collect()
    }
}
