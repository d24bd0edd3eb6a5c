//! `mc2-plus`, our own policy. It keeps MC²'s ranges, and learns their gains in place of believing them.
//!
//! A block's last use puts it in a *class*: its range, the kind of use, and how often it has been read
//! of late. For a sample of uses, cached or not, [`watches`] sees how long the next read takes. From
//! that each class has a [`curve`]: by age, the hits that a block returns for the time that it takes
//! a slot. That is the hit density of LHD (Beckmann, Chen and Cidon, NSDI 2018). The block of the
//! least *gain* makes room, unless the newcomer's is less still. What MC² has rules for follows:
//!
//! - A loop's blocks gain with age, so a fixed part stays. If other clients follow closely, young
//!   blocks gain too, which is their window.
//! - A block that will be demoted before anyone else reads it gains nothing, and so goes first.
//! - Space goes to the gain, whoever's it is, above a floor for each client.
//!
//! Hints are the first guess for a range that is scanned. [`exclusion`] decides where demotions pay.

mod bounded;
mod classes;
mod curve;
mod exclusion;
mod frequency;
mod ranges;
mod resize;
mod summary;
mod victims;
mod watches;

use self::classes::{ClassId, Classes, Kind};
use self::curve::{Ages, Ending};
use self::frequency::Frequencies;
use self::ranges::{RangeIndex, Ranges};
use self::victims::Victims;
use self::watches::Watches;
use crate::books::{PerSlot, Residents, grown};
use crate::{
    Above, Arrival, BlockId, Bounds, ClientId, Hint, Lookup, PartitionSummary, Placement, Policy,
    ReadMode, Removal, Request, Seat, Slot, Stored,
};

/// One class is worked out anew after this many uses.
const USES_PER_LESSON: u64 = 16;
/// So many misses can wait for their fills.
const AWAITED: usize = 4096;

#[derive(Clone, Copy, Default)]
struct Buffer {
    /// `None` once the block is overwritten.
    class: Option<ClassId>,
    used_at: u64,
}

#[derive(Default)]
struct Client {
    read_at: Option<u64>,
    above_blocks: u32,
    bounds: Bounds,
}

pub struct Mc2Plus {
    seat: Seat,
    residents: Residents,
    buffers: PerSlot<Buffer>,
    victims: Victims,
    ranges: Ranges,
    classes: Classes,
    watches: Watches,
    frequencies: Frequencies,
    /// Recent misses, by hash. The fill of any other block is the first that is heard of its read.
    awaited: Vec<Option<BlockId>>,
    clients: Vec<Client>,
    /// Some client has them.
    has_bounds: bool,
    ages: Ages,
    /// Counts reads.
    now: u64,
    uses: u64,
    /// Of the recent reads.
    miss_ratio: f32,
}

/// One use of a block.
#[derive(Clone, Copy)]
struct Use {
    request: Request,
    range: RangeIndex,
    class: ClassId,
    kind: Kind,
}

impl Mc2Plus {
    pub fn new(seat: Seat) -> Self {
        let ages = Ages::new(seat.capacity);
        Self {
            seat,
            residents: Residents::new(seat),
            buffers: PerSlot::new(seat),
            victims: Victims::new(seat),
            ranges: Ranges::new(),
            classes: Classes::new(ages),
            watches: Watches::new(seat.capacity),
            frequencies: Frequencies::new(seat),
            awaited: vec![None; AWAITED],
            clients: Vec::new(),
            has_bounds: false,
            ages,
            now: 0,
            uses: 0,
            miss_ratio: 0.0,
        }
    }

    /// With `is_new_read`, it also counts as one.
    fn classify(&mut self, request: Request, arrival: Arrival, is_new_read: bool) -> Use {
        self.keep_up();
        let range = self.ranges.find(request.range);
        let kind = match arrival {
            Arrival::Fill(_) if request.scan => Kind::Scanned,
            Arrival::Fill(ReadMode::ReadSave) => Kind::Saved,
            Arrival::Fill(ReadMode::Read) if self.ranges.is_exclusive(range) => Kind::Lent,
            Arrival::Fill(ReadMode::Read) => Kind::Read,
            Arrival::Demote => Kind::Demoted,
            Arrival::Write(cause) if cause.is_for_eviction() => Kind::Flushed,
            Arrival::Write(_) => Kind::Written,
        };
        if is_new_read {
            self.now += 1;
            grown(&mut self.clients, request.client.index()).read_at = Some(self.now);
        }
        let band = self
            .frequencies
            .band(request.block, is_new_read && !request.scan);
        let class = self
            .classes
            .find(&mut self.ranges, range, kind, band, self.now);
        Use {
            request,
            range,
            class,
            kind,
        }
    }

    /// Ends the block's last interval, and may watch the next.
    fn learn(&mut self, this: Use, ending: Ending) {
        let (Request { block, client, .. }, now) = (this.request, self.now);
        let earlier = self.watches.end(block, ending, now, &mut self.classes);
        if let Some(earlier) =
            earlier.filter(|_| ending == Ending::Read && this.kind != Kind::Scanned)
        {
            self.ranges[this.range]
                .exclusion
                .note_return(earlier == client);
        }
        self.watches
            .begin(block, client, this.class, now, &mut self.classes);
    }

    /// It may drop a class or a range, so it comes before a [`Use`] names any.
    fn keep_up(&mut self) {
        self.uses += 1;
        if self.uses.is_multiple_of(USES_PER_LESSON) {
            self.watches.sweep(self.now, &mut self.classes);
            self.classes.revise_next(&mut self.ranges, self.now);
            self.review_floor();
        }
    }

    fn awaited(&mut self, block: BlockId) -> &mut Option<BlockId> {
        &mut self.awaited[spread(block.0, AWAITED)]
    }

    /// Moves a cached block to a class, with an age of 0.
    fn assign(&mut self, slot: Slot, class: Option<ClassId>) {
        let used_at = self.now;
        let old = std::mem::replace(&mut self.buffers[slot], Buffer { class, used_at });
        if let Some(old) = old.class {
            self.classes[old].blocks -= 1;
        }
        if let Some(new) = class {
            self.classes[new].blocks += 1;
        }
        self.reconsider(slot);
    }

    fn place(&mut self, this: Use) -> Stored {
        if let Some(slot) = self.residents.directory.visit(this.request) {
            self.assign(slot, Some(this.class));
            return Stored::Present;
        }
        let Some(slot) = self.room_for(this) else {
            return Stored::Refused;
        };
        let is_taken = slot.0 < self.residents.directory.len();
        let is_alive = is_taken && self.buffers[slot].class.is_some();
        let stored = self.residents.place(this.request, slot, is_alive);
        self.victims.taken(slot);
        self.assign(slot, Some(this.class));
        stored
    }
}

/// A place among `places`, evenly for any keys.
fn spread(key: u64, places: usize) -> usize {
    let product = u128::from(key ^ 0x1319_8a2e_0370_7344) * 0x9e37_79b9_7f4a_7c15;
    ((u128::from(product as u64 ^ (product >> 64) as u64) * places as u128) >> 64) as usize
}

impl Policy for Mc2Plus {
    fn read(&mut self, request: Request, mode: ReadMode) -> Lookup {
        const NEWEST_WEIGHT: f32 = 1.0 / 4096.0;
        let this = self.classify(request, Arrival::Fill(mode), true);
        self.learn(this, Ending::Read);
        let found = self.residents.hit(request);
        self.miss_ratio += NEWEST_WEIGHT * (f32::from(found.is_none()) - self.miss_ratio);
        let Some(slot) = found else {
            *self.awaited(request.block) = Some(request.block);
            return Lookup::Miss {
                wanted: self.room_for(this).is_some(),
            };
        };
        self.ranges[this.range].hits += 1;
        self.assign(slot, Some(this.class));
        Lookup::Hit(slot)
    }

    fn store(&mut self, request: Request, arrival: Arrival) -> Stored {
        let is_fill = matches!(arrival, Arrival::Fill(_));
        let is_awaited = is_fill
            && self
                .awaited(request.block)
                .take_if(|&mut block| block == request.block)
                .is_some();
        let this = self.classify(request, arrival, is_fill && !is_awaited);
        if !is_awaited {
            self.learn(this, Ending::InVain);
        }
        let stored = self.place(this);
        if arrival == Arrival::Demote {
            self.ranges[this.range].exclusion.note_demotion(stored);
        }
        stored
    }

    fn retire(&mut self, request: Request) {
        let is_private = self.ranges[self.ranges.find(request.range)]
            .exclusion
            .is_private();
        if is_private {
            self.watches
                .end(request.block, Ending::InVain, self.now, &mut self.classes);
        }
        let found = self.residents.directory.find(request.block);
        if let Some(slot) =
            found.filter(|_| is_private || self.residents.retired(request).is_some())
        {
            self.assign(slot, None);
        }
    }

    fn is_dead(&self, slot: Slot) -> bool {
        self.buffers[slot].class.is_none()
    }

    fn set_hints(&mut self, client: ClientId, hints: &[Hint]) {
        self.ranges.set_hints(client, hints);
        self.review_exclusion(client);
    }

    fn set_above(&mut self, client: ClientId, above: Above) {
        grown(&mut self.clients, client.index()).above_blocks = above.blocks;
    }

    fn set_bounds(&mut self, client: ClientId, bounds: Bounds) {
        if std::mem::replace(&mut grown(&mut self.clients, client.index()).bounds, bounds) != bounds
        {
            self.has_bounds = self
                .clients
                .iter()
                .any(|client| client.bounds != Bounds::default());
        }
    }

    fn resize(&mut self, capacity: u32, removed: &mut dyn FnMut(Removal)) {
        self.set_capacity(capacity, removed);
    }

    fn leave(&mut self, client: ClientId) {
        self.ranges.set_hints(client, &[]);
        self.set_bounds(client, Bounds::default());
        *grown(&mut self.clients, client.index()) = Client::default();
    }

    fn placement(&self, client: ClientId) -> Placement {
        self.summarise_client(client)
    }

    fn partitions(&self) -> Vec<PartitionSummary> {
        self.ranges
            .iter()
            .map(|range| self.summarise_range(range))
            .collect()
    }

    fn occupied(&self) -> u32 {
        self.residents.directory.len()
    }

    fn validate(&self) -> Result<(), String> {
        self.recount()
    }
}
