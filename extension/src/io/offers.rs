//! Queues the pages that the tier wants: demoted, filled or written.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mlcache_protocol::{Happening, Offer, Page, Part};

use super::Location;
use crate::shared::{Elsewhere, RelationState, Resident, Sending, Shared};

/// The buffer may no longer match the file. The worker hashes the copy, and drops it if so.
pub fn demote(shared: &Shared, victim: &Resident, page: &Page) {
    if victim.elsewhere == Elsewhere::NeverDemoted {
        return;
    }
    let Resident { file, block, .. } = *victim;
    let relation = shared.relations.find(file.name.relation);
    let is_wanted = victim.elsewhere == Elsewhere::Nowhere
        && sending(shared, relation, victim.part).wants.demotes;
    if !is_wanted && !shared.is_tracing() {
        return;
    }
    let started = Instant::now();
    if let Some(entry) = shared.map.lookup(&file, block) {
        let request = Location { file, block }.request(shared, &entry);
        shared.trace(request, Happening::Evicted, false);
        if is_wanted {
            queue(shared, relation, Offer::demotion(request), page);
            shared.count(
                relation,
                |counters| &counters.demote_nanos,
                started.elapsed().as_nanos() as u64,
            );
        }
    }
}

/// Returns false if the queue is full.
pub fn queue(shared: &Shared, relation: Option<&RelationState>, offer: Offer, page: &Page) -> bool {
    if let Some(relation) = relation {
        relation.range(offer.page.name.part).note_offered();
    }
    let queued = shared.pages.push(|item| {
        item.offer = offer;
        item.bytes.0.copy_from_slice(&page.0);
    });
    match queued {
        true => shared.alarm.queued(shared.pages.waiting()),
        false => shared.count(relation, |counters| &counters.dropped, 1),
    }
    queued
}

pub fn sending(shared: &Shared, relation: Option<&RelationState>, part: Part) -> Sending {
    let hinted = relation.and_then(|relation| relation.range(part).sending());
    hinted.unwrap_or_else(|| Sending::from_byte(shared.unhinted.load(Relaxed)))
}
