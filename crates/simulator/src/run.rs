//! Feeds a trace, a batch at a time, to every contender at every size.

use mlcache_policy::{ClicOptions, ClientId, Plan, PolicyName};
use mlcache_trace::{About, Event, Outcome, Progress, Source};
use rayon::prelude::*;

use crate::alone::Alone;
use crate::offline::{Future, TooLong};
use crate::replay::Replay;
use crate::results::Tallies;
use crate::{Contender, Costs, Live, Results};

/// Large enough that one hierarchy has the processor's caches to itself for a while.
pub const BATCH_EVENTS: usize = 1 << 14;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] mlcache_trace::Error),
    #[error(transparent)]
    TooLong(#[from] TooLong),
    #[error("{0} names more levels than the {1} that there are")]
    TooManyPolicies(Contender, usize),
    #[error("{0} has no requests")]
    Empty(String),
    #[error("the trace has {requests} requests, so a warm-up of {warmup} leaves none to count")]
    AllWarmUp { requests: u64, warmup: u64 },
}

#[derive(Clone, Debug, Default)]
pub struct Experiment {
    pub contenders: Vec<Contender>,
    /// Each is the capacities of the levels, of which there are from 1 to [`Plan::MAX_LEVELS`].
    pub sizes: Vec<Vec<u32>>,
    /// Requests, of all clients together, that are played but not counted.
    pub warmup: u64,
    pub costs: Costs,
    pub clic: ClicOptions,
}

/// An online contender at one size.
struct Run {
    plan: Plan,
    shared: Replay,
    /// For fairness: a hierarchy for each client to itself.
    alone: Option<Vec<Replay>>,
}

impl Run {
    /// `by_client` has the same events.
    fn play(&mut self, events: &[Event], by_client: &[Vec<Event>]) {
        self.shared.play(events, false);
        let Some(alone) = &mut self.alone else { return };
        alone.resize_with(by_client.len(), || Replay::new(self.plan.clone()));
        alone
            .iter_mut()
            .zip(by_client)
            .for_each(|(replay, events)| replay.play(events, true));
    }

    fn end_warmup(&mut self) {
        let replays = self.alone.iter_mut().flatten().chain([&mut self.shared]);
        replays.for_each(|replay| replay.tally().clients.clear());
    }

    fn finish(mut self) -> Tallies {
        let alone = self
            .alone
            .iter_mut()
            .flatten()
            .map(|replay| replay.tally().total());
        Tallies {
            alone: alone.collect(),
            shared: self.shared.tally().clone(),
        }
    }
}

impl Live {
    fn count(&mut self, event: &Event) {
        match event {
            Event::Read(_, Some(Outcome::Proxy)) => self.proxy_hits += 1,
            Event::Read(_, Some(Outcome::Server)) => self.server_hits += 1,
            Event::Read(_, Some(Outcome::Unasked)) => self.unasked += 1,
            _ => {}
        }
    }
}

impl Experiment {
    /// `report` hears of the progress, and of the requests so far.
    pub fn run(
        &self,
        source: &mut dyn Source,
        mut report: impl FnMut(Progress, u64),
    ) -> Result<Results, Error> {
        let mut contenders = self.contenders.clone();
        let lru = contenders
            .iter()
            .position(|contender| *contender == Contender::lru());
        let lru = lru.unwrap_or_else(|| {
            contenders.push(Contender::lru());
            self.contenders.len()
        });
        let cells = || {
            self.sizes
                .iter()
                .flat_map(|size| contenders.iter().map(move |c| (c, size)))
        };
        let about = source.about();
        let runs = cells().map(|(contender, size)| self.start(contender, size, &about));
        let mut runs: Vec<Option<Run>> = runs.collect::<Result<_, _>>()?;
        let mut future = runs.iter().any(Option::is_none).then(Future::default);

        let (mut batch, mut requests, mut live) =
            (Vec::with_capacity(BATCH_EVENTS), 0, Live::default());
        let (mut is_warm, mut alone) = (self.warmup == 0, Alone::default());
        loop {
            batch.clear();
            let to_warm =
                usize::try_from(self.warmup.saturating_sub(requests)).unwrap_or(usize::MAX);
            source.fill(
                &mut batch,
                if is_warm {
                    BATCH_EVENTS
                } else {
                    to_warm.min(BATCH_EVENTS)
                },
            )?;
            if batch.is_empty() {
                break;
            }
            for event in &batch {
                requests += u64::from(matches!(event, Event::Read(..)));
                live.count(event);
            }
            if let Some(future) = &mut future {
                batch
                    .iter()
                    .try_for_each(|event| future.add(event, is_warm))?;
            }
            if about.may_have_several_clients {
                alone.split(&batch);
            }
            match &mut runs[..] {
                [Some(only)] => only.play(&batch, &alone.batches),
                runs => runs
                    .par_iter_mut()
                    .flatten()
                    .for_each(|run| run.play(&batch, &alone.batches)),
            }
            if !is_warm && requests == self.warmup {
                runs.iter_mut().flatten().for_each(Run::end_warmup);
                (is_warm, live) = (true, Live::default());
            }
            report(source.progress(), requests);
        }

        let mut results = self.conclude(source.about(), requests, live)?;
        let (future, clients) = (
            future.unwrap_or_default(),
            results.about.clients.len() as u32,
        );
        let finish = |(run, (contender, size)): (Option<Run>, (&Contender, &Vec<u32>))| match run {
            Some(run) => run.finish(),
            None => foresee(&future, contender, size, clients),
        };
        let tallies: Vec<Tallies> = runs
            .into_par_iter()
            .zip(Vec::from_iter(cells()))
            .map(finish)
            .collect();
        for (size, tallies) in self.sizes.iter().zip(tallies.chunks(contenders.len())) {
            for (contender, own) in self.contenders.iter().zip(tallies) {
                let row = results.row(contender.to_string(), size, own, &tallies[lru], &self.costs);
                results.rows.push(row);
            }
        }
        Ok(results)
    }

    /// `None` for an offline contender.
    fn start(
        &self,
        contender: &Contender,
        size: &[u32],
        about: &About,
    ) -> Result<Option<Run>, Error> {
        let Contender::Online(policies) = contender else {
            return Ok(None);
        };
        if policies.len() > size.len() {
            return Err(Error::TooManyPolicies(contender.clone(), size.len()));
        }
        let last = policies.last().copied().unwrap_or(PolicyName::Lru);
        let policies = policies.iter().copied().chain(std::iter::repeat(last));
        let plan = Plan {
            levels: policies.zip(size.iter().copied()).collect(),
            is_tier: about.server.is_some(),
            has_hints: about.has_hints,
            clic: self.clic,
        };
        let is_shown = self.contenders.contains(contender);
        Ok(Some(Run {
            shared: Replay::new(plan.clone()),
            alone: (about.may_have_several_clients && is_shown).then(Vec::new),
            plan,
        }))
    }

    /// Without rows.
    fn conclude(&self, about: About, requests: u64, live: Live) -> Result<Results, Error> {
        let warmup = self.warmup;
        if requests == 0 {
            return Err(Error::Empty(about.title));
        } else if requests <= warmup {
            return Err(Error::AllWarmUp { requests, warmup });
        }
        Ok(Results {
            requests: requests - warmup,
            warmup,
            live: about.server.as_ref().map(|_| live),
            about,
            rows: Vec::new(),
        })
    }
}

fn foresee(future: &Future, contender: &Contender, size: &[u32], clients: u32) -> Tallies {
    if *contender == Contender::Bound {
        let (shared, alone) = (future.bound(size), Vec::new());
        return Tallies { shared, alone };
    }
    let alone = (0..clients).filter(|_| clients > 1);
    Tallies {
        shared: future.opt(size, None),
        alone: alone
            .map(|client| future.opt(size, Some(ClientId(client))).total())
            .collect(),
    }
}
