//! Several traces as one, a request of each in turn. When one ends, the others go on.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use mlcache_policy::{BlockId, ClientId};

use crate::clients::MAX_CLIENTS;
use crate::{About, Error, Event, Progress, Source};

pub struct Interleaved {
    sources: Vec<Box<dyn Source>>,
    /// The sources that have not ended. It is the first one's turn.
    turns: VecDeque<usize>,
    /// By source and by its own id for a client: the client's id here, and the mask on its blocks.
    ids: Vec<Vec<Option<(ClientId, u64)>>>,
    /// The reverse.
    clients: Vec<(usize, ClientId)>,
    is_disjoint: bool,
}

impl Interleaved {
    /// If `is_disjoint`, no two clients have a block in common, whatever the numbers say.
    pub fn of(
        mut sources: Vec<Box<dyn Source>>,
        is_disjoint: bool,
    ) -> Result<Box<dyn Source>, Error> {
        if sources.len() == 1 && !is_disjoint {
            return Ok(sources.remove(0));
        }
        let mut abouts = sources.iter().map(|source| source.about());
        if let Some(recording) = abouts.find(|about| about.server.is_some() && sources.len() > 1) {
            let title = recording.title;
            return Err(Error::Combination(format!(
                "{title} has all the clients of its server, and runs alone"
            )));
        }
        Ok(Box::new(Self {
            turns: (0..sources.len()).collect(),
            ids: vec![Vec::new(); sources.len()],
            sources,
            clients: Vec::new(),
            is_disjoint,
        }))
    }

    fn adopt(&mut self, source: usize, own: ClientId) -> Result<(ClientId, u64), Error> {
        if self.clients.len() == MAX_CLIENTS {
            return Err(Error::Combination(format!(
                "there may be {MAX_CLIENTS} clients at most"
            )));
        }
        let id = ClientId(self.clients.len() as u32);
        // The versions of a block stay versions of one block.
        let mask = BlockId::versioned(FixedState::default().hash_one(id), 0).0;
        let adopted = (id, if self.is_disjoint { mask } else { 0 });
        let ids = &mut self.ids[source];
        ids.resize(ids.len().max(own.index() + 1), None);
        ids[own.index()] = Some(adopted);
        self.clients.push((source, own));
        Ok(adopted)
    }
}

impl Source for Interleaved {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        while let Some(&source) = self.turns.front() {
            let Some(event) = self.sources[source].next()? else {
                self.turns.pop_front();
                continue;
            };
            if self.turns.len() > 1 && matches!(event, Event::Read(..)) {
                self.turns.rotate_left(1);
            }
            let (client, mask) = match self.ids[source].get(event.client().index()) {
                Some(&Some(known)) => known,
                _ => self.adopt(source, event.client())?,
            };
            return Ok(Some(event.moved(client, mask)));
        }
        Ok(None)
    }

    fn about(&self) -> About {
        let all = Vec::from_iter(self.sources.iter().map(|source| source.about()));
        let name = |&(source, own): &(usize, ClientId)| {
            let about = &all[source];
            match all.len() > 1 && about.may_have_several_clients {
                true => format!("{} of {}", about.clients[own.index()], about.title),
                false => about.clients[own.index()].clone(),
            }
        };
        About {
            title: Vec::from_iter(all.iter().map(|about| about.title.as_str())).join(", "),
            server: all.first().and_then(|about| about.server.clone()),
            has_hints: all.iter().any(|about| about.has_hints),
            has_versions: all.iter().all(|about| about.has_versions),
            may_have_several_clients: all.len() > 1
                || all.iter().any(|a| a.may_have_several_clients),
            clients: self.clients.iter().map(name).collect(),
            notes: all.iter().flat_map(|about| about.notes.clone()).collect(),
        }
    }

    fn progress(&self) -> Progress {
        let all = || self.sources.iter().map(|source| source.progress());
        let is_known = all().all(|progress| progress.total > 0);
        Progress {
            done: all().map(|progress| progress.done).sum(),
            total: all()
                .filter(|_| is_known)
                .map(|progress| progress.total)
                .sum(),
        }
    }
}
