//! LRU-SP (Cao, Felten and Li, 1994), with priorities from Karma's marginal gains, as the Karma paper
//! runs it. The level proposes its LRU block, and that block's client may give up another in its
//! place: one of its lowest-priority range, the most recent if that range is scanned.
//!
//! The spared block takes the victim's place in the list (*swapping*). If the victim is missed later,
//! the spared block is proposed again (*placeholders*), so that a wrong choice hurts only its maker.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::books::{Ghosts, Links, List, PerSlot, Residents, check, grown, summaries};
use crate::{
    Arrival, BlockId, ClientId, Hint, Lookup, Policy, RangeId, ReadMode, Request, Seat, Slot,
    Stored, Wants,
};

/// The bits of a marginal gain, which order as the gain does.
type Priority = u64;

#[derive(Default)]
struct Client {
    /// For each hinted range, also whether it is scanned.
    priorities: HashMap<RangeId, (Priority, bool)>,
    /// The blocks of each range that has any, by recency.
    groups: HashMap<RangeId, List>,
    /// The same ranges, lowest first.
    order: BTreeSet<(Priority, RangeId)>,
}

impl Client {
    fn key(&self, range: RangeId) -> (Priority, RangeId) {
        (
            self.priorities.get(&range).map_or(0, |known| known.0),
            range,
        )
    }

    fn least_valued(&self) -> Option<Slot> {
        let (_, range) = self.order.first()?;
        match self.priorities.get(range) {
            Some((_, true)) => self.groups[range].hottest().map(Slot),
            _ => self.groups[range].coldest().map(Slot),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Buffer {
    group: (ClientId, RangeId),
    /// Its place in the level's list.
    place: u32,
    overwritten: bool,
}

pub struct LruSp {
    residents: Residents,
    buffers: PerSlot<Buffer>,
    /// The level's LRU list is one of places, so that two blocks can swap theirs.
    places: List,
    place_links: Links,
    occupants: Vec<Slot>,
    group_links: Links,
    clients: Vec<Client>,
    /// For each block that was given up, the one that it spared.
    placeholders: Ghosts<BlockId>,
}

impl LruSp {
    pub fn new(seat: Seat) -> Self {
        Self {
            residents: Residents::new(seat),
            buffers: PerSlot::new(seat),
            places: List::default(),
            place_links: Links::default(),
            occupants: Vec::new(),
            group_links: Links::default(),
            clients: Vec::new(),
            placeholders: Ghosts::new(seat, seat.capacity),
        }
    }

    fn join_group(&mut self, slot: Slot, request: Request) {
        let client = grown(&mut self.clients, request.client.index());
        let hinted = client.priorities.contains_key(&request.range);
        let range = if hinted {
            request.range
        } else {
            RangeId::UNHINTED
        };
        if !client.groups.contains_key(&range) {
            client.order.insert(client.key(range));
        }
        self.group_links
            .push_hot(client.groups.entry(range).or_default(), slot.0);
        let buffer = &mut self.buffers[slot];
        (buffer.group, buffer.overwritten) = ((request.client, range), false);
        self.place_links
            .make_hottest(&mut self.places, buffer.place);
    }

    fn leave_group(&mut self, slot: Slot) {
        let (client, range) = self.buffers[slot].group;
        let client = &mut self.clients[client.index()];
        let group = client.groups.entry(range).or_default();
        self.group_links.remove(group, slot.0);
        if group.len() == 0 {
            client.groups.remove(&range);
            client.order.remove(&client.key(range));
        }
    }

    fn touch(&mut self, slot: Slot, request: Request) {
        self.leave_group(slot);
        self.join_group(slot, request);
    }

    fn evict(&mut self, missed: BlockId) -> Option<Slot> {
        let blocks = &self.residents.directory;
        let spared = self
            .placeholders
            .take(missed)
            .and_then(|block| blocks.find(block));
        let proposed = spared.or(Some(self.occupants[self.places.coldest()? as usize]))?;
        let Buffer {
            group, overwritten, ..
        } = self.buffers[proposed];
        let victim = match overwritten {
            true => proposed,
            false => self.clients[group.0.index()].least_valued()?,
        };
        if victim != proposed {
            self.placeholders
                .renew(blocks.block(victim), blocks.block(proposed));
            let places = (self.buffers[proposed].place, self.buffers[victim].place);
            (self.buffers[victim].place, self.buffers[proposed].place) = places;
            self.occupants.swap(places.0 as usize, places.1 as usize);
        }
        self.leave_group(victim);
        Some(victim)
    }
}

impl Policy for LruSp {
    fn read(&mut self, request: Request, _mode: ReadMode) -> Lookup {
        let Some(slot) = self.residents.hit(request) else {
            return Lookup::Miss { wanted: true };
        };
        self.touch(slot, request);
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        if arrival == Arrival::Demote {
            return Stored::Refused;
        }
        if let Some(slot) = self.residents.directory.visit(request) {
            self.touch(slot, request);
            return Stored::Present;
        }
        let unused = self.residents.directory.unused_slot();
        if let Some(slot) = unused {
            self.buffers[slot].place = slot.0;
            self.occupants.push(slot);
            self.place_links.push_hot(&mut self.places, slot.0);
        }
        let Some(slot) = unused.or_else(|| self.evict(request.block)) else {
            return Stored::Refused;
        };
        self.join_group(slot, request);
        self.residents.place(request, slot, true)
    }

    fn retire(&mut self, request: Request) {
        if let Some(slot) = self.residents.retired(request) {
            let buffer = &mut self.buffers[slot];
            buffer.overwritten = true;
            self.place_links.remove(&mut self.places, buffer.place);
            self.place_links.push_cold(&mut self.places, buffer.place);
        }
    }

    fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let total = Hint::total_accesses(hints);
        let priority = |hint: &Hint| {
            let gain = hint.marginal_gain(total).to_bits();
            (hint.range, (gain, hint.pattern.is_scan()))
        };
        let client = grown(&mut self.clients, client.index());
        client.priorities = hints.iter().map(priority).collect();
        client.order = client
            .groups
            .keys()
            .map(|&range| client.key(range))
            .collect();
    }

    fn leave(&mut self, client: ClientId) {
        self.set_hints(client, &[]);
    }

    summaries!(residents, Wants::READS_AND_WRITES);

    fn validate(&self) -> Result<(), String> {
        self.residents.validate()?;
        self.place_links.validate(&self.places)?;
        let seated = |(place, &slot): (u32, &Slot)| self.buffers[slot].place == place;
        check(
            (0..).zip(&self.occupants).all(seated),
            "blocks know their places",
        )?;
        let mut grouped = 0;
        for client in &self.clients {
            check(
                client.order.len() == client.groups.len(),
                "groups are in order",
            )?;
            for group in client.groups.values() {
                self.group_links.validate(group)?;
                grouped += group.len();
            }
        }
        check(grouped == self.occupied(), "each block is in one group")
    }
}
