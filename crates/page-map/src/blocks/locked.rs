//! Finding, adding and evicting an entry, under its bucket's lock.

use std::sync::atomic::Ordering::Relaxed;

use super::tags::{EMPTY, Tags};
use super::{Cursor, Guard, WAYS};
use crate::Entry;
use crate::extent::Place;
use crate::value::{Admission, Lease, Now};

/// A key whose bucket is locked.
pub struct Locked<'a> {
    pub(super) at: Cursor<'a>,
    pub(super) guard: Guard<'a>,
}

/// A position in the bucket's list, and the key's column in that extent.
type Way<'a> = (usize, &'a Place);

impl Locked<'_> {
    pub fn get(&self) -> Option<Entry> {
        self.find()?.1.entry()
    }

    pub fn renew(&self, lease: Lease) {
        if let Some((_, place)) = self.find() {
            place.set_lease(lease);
        }
    }

    /// Returns whether the entry was admitted. It always replaces one that the key has already.
    pub fn set(&self, entry: Entry, admission: Admission, lease: Lease, now: Now) -> bool {
        if let Some((_, place)) = self.find() {
            place.set(self.at.key, entry, now.later(lease, place.lease()));
            return true;
        }
        let is_free = |(_, place): &Way<'_>| !self.at.blocks.is_live(place);
        let found = (self.tagged(EMPTY).next())
            .or_else(|| self.column().find(is_free))
            .or_else(|| self.grow())
            .or_else(|| self.evict(admission, now, entry.digest.0[0].into()));
        if let Some((way, place)) = found {
            self.tags().set(way, self.at.tag);
            place.set(self.at.key, entry, lease);
        }
        found.is_some()
    }

    /// Removes the entry.
    pub(super) fn take(&self) -> Option<(Entry, Lease)> {
        let (way, place) = self.find()?;
        place.empty();
        self.tags().set(way, EMPTY);
        Some((place.entry()?, place.lease()))
    }

    fn tags(&self) -> &Tags {
        &self.guard.bucket.tags[self.at.column]
    }

    /// `None` past the end of the list.
    fn way(&self, way: usize) -> Option<Way<'_>> {
        let position = self.guard.bucket.extents[way]
            .load(Relaxed)
            .checked_sub(1)?;
        Some((
            way,
            &self.guard.extents[position as usize].places[self.at.column],
        ))
    }

    /// The places that the key may have.
    fn column(&self) -> impl Iterator<Item = Way<'_>> {
        (0..WAYS).map_while(|way: usize| self.way(way))
    }

    fn tagged(&self, tag: u32) -> impl Iterator<Item = Way<'_>> {
        self.tags()
            .ways_with(tag)
            .map_while(|way: usize| self.way(way))
    }

    fn find(&self) -> Option<Way<'_>> {
        (self.tagged(self.at.tag)).find(|(_, place): &Way<'_>| place.holds(self.at.key))
    }

    /// Adds an extent to the bucket, unless its list is full.
    fn grow(&self) -> Option<Way<'_>> {
        let way = self.column().count();
        let end = self.guard.bucket.extents.get(way)?;
        let position = self.at.blocks.allocate()?;
        let extent = &self.guard.extents[position as usize];
        extent.owner.store(self.at.bucket as u32, Relaxed);
        end.store(position + 1, Relaxed);
        self.way(way)
    }

    /// The place of the least valuable entry, if that may go. `chance` picks among equals.
    fn evict(&self, admission: Admission, now: Now, chance: usize) -> Option<Way<'_>> {
        let rank = |(way, place): &Way<'_>| (now.value(place.lease()), (way + chance) % WAYS);
        let victim = self.column().min_by_key(rank)?;
        now.may_displace(admission, victim.1.lease()).then(|| {
            self.at.blocks.counters.evicted.fetch_add(1, Relaxed);
            victim
        })
    }
}
