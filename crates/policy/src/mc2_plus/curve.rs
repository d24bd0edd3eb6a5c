//! How a block's gain depends on the time since its last use.

/// Two for each doubling of the age.
pub const SPANS: usize = 30;
/// The first span is this part of the level's capacity, and so the last begins at 190 times that.
const FIRST_SPANS_PER_CAPACITY: u32 = 128;
/// A guess weighs as much as the watching that would see so many endings, or so many intervals.
const GUESSED_ENDINGS: f32 = 0.3;
const GUESSED_INTERVALS: f32 = 16.0;

/// Cuts ages, which are in reads, into spans.
#[derive(Clone, Copy)]
pub struct Ages {
    /// Of the first span, as a power of two.
    shift: u32,
    pub capacity: u32,
}

impl Ages {
    pub fn new(capacity: u32) -> Self {
        let shift = (capacity / FIRST_SPANS_PER_CAPACITY).max(1).ilog2();
        Self {
            shift,
            capacity: capacity.max(FIRST_SPANS_PER_CAPACITY),
        }
    }

    pub fn span(self, age: u64) -> usize {
        match age >> self.shift {
            units @ ..4 => units as usize,
            units => (2 * units.ilog2() as usize + (units >> (units.ilog2() - 1) & 1) as usize)
                .min(SPANS - 1),
        }
    }

    pub fn start(self, span: usize) -> u64 {
        let units = if span < 4 {
            span as u64
        } else {
            (2 + span as u64 % 2) << (span / 2 - 1)
        };
        units << self.shift
    }

    fn width(self, span: usize) -> f32 {
        (self.start(span + 1) - self.start(span)) as f32
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Read,
    /// The block was overwritten or offered anew, so that keeping it gained nothing.
    InVain,
}

/// How often intervals end, for each read that the level serves, by span.
#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub reads: [f32; SPANS],
    pub in_vain: [f32; SPANS],
}

impl Rates {
    /// A guess, from the rate of reads at each age.
    pub fn guessed(ages: Ages, reads: impl Fn(f32) -> f32) -> Self {
        let middle = |span: usize| ages.start(span) as f32 + ages.width(span) / 2.0;
        Self {
            reads: std::array::from_fn(|span| reads(middle(span))),
            in_vain: [0.0; SPANS],
        }
    }

    /// By span: hits for each unit of time, if a block is kept for as long as makes that greatest.
    pub fn gains(&self, ages: Ages) -> [f32; SPANS] {
        // The chance to outlast a span, and the time that is spent in it.
        let passage = |span: usize, width: f32| {
            let rate = (self.reads[span] + self.in_vain[span]).max(f32::MIN_POSITIVE);
            let ended = -(-rate * width).exp_m1();
            (1.0 - ended, ended / rate)
        };
        let whole: [(f32, f32); SPANS] =
            std::array::from_fn(|span| passage(span, ages.width(span)));
        std::array::from_fn(|first| {
            let (mut waiting, mut time) = passage(first, ages.width(first) / 2.0);
            let (mut hits, mut best) = (self.reads[first] * time, self.reads[first]);
            for (&(outlasts, spent), reads) in whole.iter().zip(self.reads).skip(first + 1) {
                time += waiting * spent;
                hits += waiting * spent * reads;
                waiting *= outlasts;
                best = best.max(hits / time);
            }
            best
        })
    }
}

/// What watched intervals have shown, by span. It fades.
#[derive(Default)]
pub struct Evidence {
    /// The time that they have spent there, ended or not.
    time: [f32; SPANS],
    reads: [f32; SPANS],
    in_vain: [f32; SPANS],
}

impl Evidence {
    /// An interval has lasted from one age to another.
    pub fn add(&mut self, ages: Ages, from: u64, to: u64, ending: Option<Ending>) {
        let last = ages.span(to);
        for span in ages.span(from)..=last {
            let end = if span == last {
                to
            } else {
                ages.start(span + 1)
            };
            self.time[span] += (end - from.max(ages.start(span))) as f32;
        }
        match ending {
            Some(Ending::Read) => self.reads[last] += 1.0,
            Some(Ending::InVain) => self.in_vain[last] += 1.0,
            None => {}
        }
    }

    pub fn fade(&mut self, factor: f32) {
        // Before they become subnormal, and slow.
        const NOTHING: f32 = 1e-6;
        for value in [&mut self.time, &mut self.reads, &mut self.in_vain]
            .into_iter()
            .flatten()
        {
            *value = if *value < NOTHING {
                0.0
            } else {
                *value * factor
            };
        }
    }

    /// Less than one interval's worth.
    pub fn is_faint(&self, ages: Ages) -> bool {
        (0..SPANS).all(|span| self.time[span] < ages.width(span))
    }

    pub fn rates(&self, ages: Ages, guess: &Rates) -> Rates {
        let mut rates = Rates::default();
        for span in 0..SPANS {
            let until_end = GUESSED_ENDINGS / (guess.reads[span] + guess.in_vain[span]);
            let weight = until_end.min(GUESSED_INTERVALS * ages.width(span));
            let time = self.time[span] + weight;
            rates.reads[span] = (self.reads[span] + guess.reads[span] * weight) / time;
            rates.in_vain[span] = (self.in_vain[span] + guess.in_vain[span] * weight) / time;
        }
        rates
    }
}
