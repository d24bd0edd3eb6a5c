//! A trace whose hints are wrong, to see how far a policy depends on them.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::{About, Error, Event, Progress, Source};

/// Each range gets the hint of another. For the same ranges it is always the same other.
pub struct Scrambled {
    pub source: Box<dyn Source>,
    pub seed: u64,
}

impl Source for Scrambled {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        let mut event = self.source.next()?;
        if let Some(Event::Hints(_, hints)) = &mut event {
            hints.hints.sort_by_key(|hint| hint.range);
            hints.hints.shuffle(&mut StdRng::seed_from_u64(self.seed));
            let ranges = Vec::from_iter(hints.hints.iter().map(|hint| hint.range));
            for (hint, &range) in hints.hints.iter_mut().zip(ranges.iter().cycle().skip(1)) {
                hint.range = range;
            }
        }
        Ok(event)
    }

    fn about(&self) -> About {
        let mut about = self.source.about();
        about.notes.push("the hints are scrambled".to_owned());
        about
    }

    fn progress(&self) -> Progress {
        self.source.progress()
    }
}
