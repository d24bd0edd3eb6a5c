//! What each client would have done with the hierarchy to itself, which fairness is measured against.

use mlcache_trace::Event;

#[derive(Default)]
pub struct Alone {
    /// Each client's part of the last batch.
    pub batches: Vec<Vec<Event>>,
    /// Whoever brought them, every client starts with the pages that the recorded server had.
    residents: Vec<Event>,
}

impl Alone {
    pub fn split(&mut self, events: &[Event]) {
        self.batches.iter_mut().for_each(Vec::clear);
        for event in events {
            if matches!(event, Event::Resident(_)) {
                self.residents.push(event.clone());
                self.batches
                    .iter_mut()
                    .for_each(|batch| batch.push(event.clone()));
                continue;
            }
            let (client, known) = (event.client().index(), self.batches.len());
            self.batches.resize(known.max(client + 1), Vec::new());
            // A client's first event is its hints, without which a policy could not place them.
            self.batches[client].push(event.clone());
            for new in &mut self.batches[known..] {
                new.extend_from_slice(&self.residents);
            }
        }
    }
}
