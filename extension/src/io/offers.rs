//! Queues the pages that the tier wants: demoted, filled or written.

use std::sync::atomic::Ordering::Relaxed;

use mlcache_protocol::{Happening, Offer, Page, Part};

use super::Location;
use crate::shared::{Elsewhere, RelationState, Resident, Sending, Shared};

/// The buffer may no longer match the file. The worker hashes the copy, and drops it if so.
pub fn demote(shared: &Shared, victim: &Resident, page: &Page) {
    let Resident { file, block, .. } = *victim;
    let relation = shared.relations.find(file.name.relation);
    let is_wanted = victim.elsewhere == Elsewhere::Nowhere
        && sending(shared, relation, victim.part).wants.demotes;
    let is_traced = victim.elsewhere != Elsewhere::NeverDemoted && shared.is_tracing();
    if (is_wanted || is_traced)
        && let Some(entry) = shared.map.lookup(&file, block)
    {
        let request = Location { file, block }.request(shared, &entry);
        shared.trace(request, Happening::Evicted, false);
        if is_wanted {
            queue(shared, relation, Offer::demotion(request), page);
        }
    }
}

/// Returns false if the queue is full.
pub fn queue(shared: &Shared, relation: Option<&RelationState>, offer: Offer, page: &Page) -> bool {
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
