//! Karma (Yadgar, Factor and Schuster, FAST 2007). MC² manages each client's space with Karma, so
//! this is [`Mc2`] with a single client, and without its subranges: a skewed range counts as uniform.
//!
//! The paper has one client. Several count as one, whose hints are the sum of theirs, and so the
//! level stays exclusive even for the ranges that they share.

use foldhash::HashMap;

use crate::books::{PerSlot, grown};
use crate::mc2::Mc2;
use crate::{
    Arrival, ClientId, Hint, Lookup, PartitionSummary, Pattern, Placement, Policy, RangeId,
    ReadMode, Request, Seat, Stored,
};

const EVERYONE: ClientId = ClientId(0);
/// Merging takes all the clients' hints. So a change of only frequencies and sizes waits until each
/// client could have reported, or for this many reads.
const MOST_READS_UNMERGED: u32 = 1000;

#[derive(Default)]
struct Client {
    /// Their accesses add up to 1.
    hints: Vec<Hint>,
    /// Blocks that it stored.
    held: u32,
}

pub struct Karma {
    level: Mc2,
    clients: Vec<Client>,
    unmerged_reports: usize,
    unmerged_reads: u32,
    owners: PerSlot<Option<ClientId>>,
}

fn anonymous(request: Request) -> Request {
    let client = EVERYONE;
    Request { client, ..request }
}

fn merge(all: &mut Hint, one: &Hint) {
    all.accesses += one.accesses;
    all.blocks = all.blocks.max(one.blocks);
    all.held_above = all.held_above.min(one.held_above);
    if all.pattern == Pattern::Sequential || one.pattern == Pattern::Random {
        all.pattern = one.pattern;
    }
}

impl Karma {
    pub fn new(seat: Seat) -> Self {
        Self {
            level: Mc2::new(seat),
            clients: Vec::new(),
            unmerged_reports: 0,
            unmerged_reads: 0,
            owners: PerSlot::new(seat),
        }
    }

    fn merge_hints(&mut self) {
        (self.unmerged_reports, self.unmerged_reads) = (0, 0);
        let mut merged: HashMap<RangeId, Hint> = HashMap::default();
        for hint in self.clients.iter().flat_map(|client| &client.hints) {
            let known = merged.entry(hint.range).and_modify(|all| merge(all, hint));
            known.or_insert_with(|| hint.clone());
        }
        let mut merged = Vec::from_iter(merged.into_values());
        merged.sort_by_key(|hint| hint.range);
        self.level.set_hints(EVERYONE, &merged);
    }
}

impl Policy for Karma {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        self.unmerged_reads += u32::from(self.unmerged_reports > 0);
        if self.unmerged_reads > MOST_READS_UNMERGED {
            self.merge_hints();
        }
        self.level.read(anonymous(request), mode)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let stored = self.level.store(anonymous(request), arrival);
        let Stored::Placed { slot, demote } = stored else {
            return stored;
        };
        let owner = self.owners[slot].replace(request.client);
        if let Some(owner) = owner {
            self.clients[owner.index()].held -= 1;
        }
        grown(&mut self.clients, request.client.index()).held += 1;
        let demote = (demote.zip(owner)).map(|(victim, client)| Request { client, ..victim });
        Stored::Placed { slot, demote }
    }

    fn retire(&mut self, request: Request) {
        self.level.retire(anonymous(request));
    }

    fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        let total = Hint::total_accesses(hints).max(f64::MIN_POSITIVE);
        let uniform = |hint: &Hint| Hint {
            pattern: match hint.pattern {
                Pattern::Skewed => Pattern::Random,
                other => other,
            },
            accesses: hint.weight() / total,
            skew: None,
            ..*hint
        };
        let own = &mut grown(&mut self.clients, client.index()).hints;
        let earlier = std::mem::replace(own, hints.iter().map(uniform).collect());

        let outline = |hint: &Hint| (hint.range, hint.pattern);
        self.unmerged_reports += 1;
        let is_news = !earlier.iter().map(outline).eq(own.iter().map(outline));
        let hinting = self
            .clients
            .iter()
            .filter(|client| !client.hints.is_empty());
        if is_news || self.unmerged_reports >= hinting.count() {
            self.merge_hints();
        }
    }

    fn leave(&mut self, client: ClientId) {
        self.set_hints(client, &[]);
    }

    fn placement(&self, client: ClientId) -> Placement {
        let held = self.clients.get(client.index()).map_or(0, |own| own.held);
        Placement {
            share: held,
            held,
            ..self.level.placement(EVERYONE)
        }
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.level.partitions()
    }

    fn occupied(&self) -> u32 {
        self.level.occupied()
    }

    fn validate(&self) -> Result<(), String> {
        self.level.validate()
    }
}
