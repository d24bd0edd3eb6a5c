//! Counters, hints and placement for each relation. The table takes no lock, and all that a race
//! in it can do is blur a count or a hint.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use mlcache_hinting::{Profile, SharedAdvice, Standing};
use mlcache_policy::{Hint, Wants};
use mlcache_protocol::{Counters, Part, RangePlacement, RelationName};
use zerocopy::FromZeros;

/// Relations beyond about this many are cached without hints or counters of their own.
const CAPACITY: usize = 16_384;
const WAYS: usize = 16;
const FREE: u64 = 0;

/// Which of a range's pages to send to the tier.
#[derive(Clone, Copy)]
pub struct Sending {
    pub wants: Wants,
    /// A page that was read stays in a shared partition, so that demoting it would add nothing.
    pub inclusive: bool,
}

impl Sending {
    /// Never 0.
    pub fn to_byte(self) -> u8 {
        let Wants {
            demotes,
            reads,
            scans,
            writes,
        } = self.wants;
        let bits = [true, demotes, reads, scans, writes, self.inclusive];
        (0..).zip(bits).map(|(n, bit)| u8::from(bit) << n).sum()
    }

    pub fn from_byte(byte: u8) -> Self {
        let [demotes, reads, scans, writes, inclusive] =
            [1, 2, 3, 4, 5].map(|n| byte >> n & 1 == 1);
        let wants = Wants {
            demotes,
            reads,
            scans,
            writes,
        };
        Self { wants, inclusive }
    }
}

#[derive(FromZeros)]
pub struct RangeState {
    pub profile: Profile,
    /// Blocks in `shared_buffers`, as far as reads and writes show.
    held: AtomicU32,
    /// A [`Sending`], or 0 while the tier has no hint for the range.
    sending: AtomicU8,
    shared: AtomicBool,
    /// The tier had none of it at the last report, and no other instance uses it.
    absent: AtomicBool,
    /// A page of it has been queued since that report.
    offered: AtomicBool,
    /// An index into [`Standing::ALL`].
    standing: AtomicU8,
    /// Allocated and cached, in the proxy and then in the server.
    placed: [AtomicU32; 4],
}

impl RangeState {
    pub fn hold(&self, blocks: i32) {
        let change = |held: u32| Some(held.saturating_add_signed(blocks));
        let _always_changed = self.held.fetch_update(Relaxed, Relaxed, change);
    }

    pub fn standing(&self) -> Standing {
        Standing::ALL[usize::from(self.standing.load(Relaxed)) % Standing::ALL.len()]
    }

    pub fn set_standing(&self, standing: Standing) {
        self.standing.store(standing as u8, Relaxed);
    }

    pub fn sending(&self) -> Option<Sending> {
        let byte = self.sending.load(Relaxed);
        (byte != 0).then(|| Sending::from_byte(byte))
    }

    /// It is not worth asking the tier.
    pub fn is_absent(&self) -> bool {
        self.absent.load(Relaxed) && !self.offered.load(Relaxed)
    }

    pub fn note_offered(&self) {
        if !self.offered.load(Relaxed) {
            self.offered.store(true, Relaxed);
        }
    }

    pub fn placement(&self) -> Option<RangePlacement> {
        let blocks = self.placed.each_ref().map(|blocks| blocks.load(Relaxed));
        Some(RangePlacement {
            proxy_allocated: blocks[0],
            proxy_cached: blocks[1],
            server_allocated: blocks[2],
            server_cached: blocks[3],
            shared: self.shared.load(Relaxed),
            wants: self.sending()?.wants,
            absent: self.is_absent(),
        })
    }

    pub fn place(&self, placement: Option<&RangePlacement>) {
        // What was queued before the report may not have arrived before it.
        let is_settled = !self.offered.load(Relaxed);
        let is_absent = placement.is_some_and(|placed| placed.absent && !placed.shared);
        self.absent.store(is_absent && is_settled, Relaxed);
        if !is_settled {
            self.offered.store(false, Relaxed);
        }
        let Some(placed) = placement else {
            self.set_standing(Standing::Usual);
            return self.sending.store(0, Relaxed);
        };
        let blocks = [
            placed.proxy_allocated,
            placed.proxy_cached,
            placed.server_allocated,
            placed.server_cached,
        ];
        for (field, blocks) in self.placed.iter().zip(blocks) {
            field.store(blocks, Relaxed);
        }
        self.shared.store(placed.shared, Relaxed);
        let sending = Sending {
            wants: placed.wants,
            // A range that only other hosts share is still exclusive in this host's proxy.
            inclusive: placed.shared && placed.wants.reads && placed.proxy_allocated == 0,
        };
        self.sending.store(sending.to_byte(), Relaxed);
    }
}

/// The running queries that name a relation, for I/O workers, which run none themselves.
#[derive(FromZeros)]
pub struct Readers {
    through_ring: AtomicU32,
    others: AtomicU32,
}

impl Readers {
    pub fn add(&self, through_ring: bool, queries: i32) {
        let count = if through_ring {
            &self.through_ring
        } else {
            &self.others
        };
        let _always_changed = count.fetch_update(Relaxed, Relaxed, |old| {
            Some(old.saturating_add_signed(queries))
        });
    }

    /// Whether any does, since it is mostly scans that use I/O workers. `None` without a reader.
    pub fn scan_through_ring(&self) -> Option<bool> {
        let through_ring = self.through_ring.load(Relaxed) > 0;
        (through_ring || self.others.load(Relaxed) > 0).then_some(through_ring)
    }
}

#[derive(FromZeros)]
pub struct RelationState {
    pub readers: Readers,
    pub counters: Counters<AtomicU64>,
    /// About [`Part::Main`].
    pub advice: SharedAdvice,
    ranges: [RangeState; Part::ALL.len()],
}

impl RelationState {
    pub fn range(&self, part: Part) -> &RangeState {
        &self.ranges[part as usize]
    }

    /// What recent queries and the administrator say about a range.
    pub fn hint<R>(&self, range: R, part: Part) -> Option<Hint<R>> {
        let state = self.range(part);
        let mut hint = self.advised(state.profile.usage()?.hint(range, part), part);
        hint.held_above = state.held.load(Relaxed).min(hint.blocks);
        Some(hint)
    }

    pub fn advised<R>(&self, hint: Hint<R>, part: Part) -> Hint<R> {
        match self.advice.get().filter(|_| part == Part::Main) {
            Some(advice) => advice.apply(hint),
            None => hint,
        }
    }

    pub fn reset_counters(&self) {
        self.counters.map(|counter| counter.store(0, Relaxed));
    }
}

#[derive(FromZeros)]
pub struct Relations {
    keys: [AtomicU64; CAPACITY],
    states: [RelationState; CAPACITY],
}

impl Relations {
    pub fn find(&self, name: RelationName) -> Option<&RelationState> {
        Some(&self.states[self.position(key(name))?])
    }

    pub fn find_or_add(&self, name: RelationName) -> Option<&RelationState> {
        let key = key(name);
        let claim = |&slot: &usize| {
            let before = self.keys[slot].compare_exchange(FREE, key, Relaxed, Relaxed);
            before.is_ok() || before == Err(key)
        };
        let slot = self.position(key).or_else(|| slots(key).find(claim))?;
        Some(&self.states[slot])
    }

    /// The relation's storage is gone.
    pub fn remove(&self, name: RelationName) {
        let Some(slot) = self.position(key(name)) else {
            return;
        };
        let state = &self.states[slot];
        state.reset_counters();
        state.advice.clear();
        state.readers.through_ring.store(0, Relaxed);
        state.readers.others.store(0, Relaxed);
        for range in &state.ranges {
            range.profile.clear();
            range.held.store(0, Relaxed);
            range.place(None);
        }
        self.keys[slot].store(FREE, Relaxed);
    }

    pub fn iter(&self) -> impl Iterator<Item = (RelationName, &RelationState)> {
        let keys = self.keys.iter().map(|key| key.load(Relaxed));
        let used = keys.zip(&self.states).filter(|&(key, _)| key != FREE);
        used.map(|(key, state)| {
            let name = RelationName {
                database: (key >> 32) as u32,
                relfilenode: key as u32,
            };
            (name, state)
        })
    }

    fn position(&self, key: u64) -> Option<usize> {
        slots(key).find(|&slot| self.keys[slot].load(Relaxed) == key)
    }
}

fn key(name: RelationName) -> u64 {
    u64::from(name.database) << 32 | u64::from(name.relfilenode)
}

/// Fibonacci hashing spreads consecutive relfilenodes evenly.
fn slots(key: u64) -> impl Iterator<Item = usize> {
    let first = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CAPACITY.ilog2())) as usize;
    (first..first + WAYS).map(|slot| slot % CAPACITY)
}
