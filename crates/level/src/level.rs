//! Turns the protocol's requests into the policy's, and moves the bytes as it decides.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::os::fd::BorrowedFd;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use mlcache_config::Share;
use mlcache_policy::{
    Above, BlockId, Bounds, ClicOptions, Departure, Hint, Lookup, Policy, PolicyName, RangeId,
    RangePlacement, Request, Seat, Slot, Stored, Tag, Wants,
};
use mlcache_pool::{Pinned, Pool, Sharing};
use mlcache_protocol::{
    InstanceId, Offer, Page, PageRequest, RangeName, ReadItem, Report, Totals, WriteItem,
};

use crate::arena::{Arena, capacity};
use crate::elastic::Refills;
use crate::instances::Instances;
use crate::sizing::Sizing;
use crate::{MemoryError, Offered, Refusal, Storing};

pub struct Level {
    pub(crate) policy_name: PolicyName,
    seat: Seat,
    pub(crate) policy: Box<dyn Policy>,
    pub(crate) arena: Arena,
    pub(crate) instances: Instances,
    pub(crate) range_names: HashMap<RangeId, RangeName>,
    pub(crate) rejected_pages: u64,
    pub(crate) totals: Totals,
    /// Only the last level has it.
    pub(crate) sizing: Option<Sizing>,
    pub(crate) successor: Option<Box<Level>>,
    pub(crate) shares: Vec<Share>,
    pub(crate) is_elastic: bool,
    refills: Refills,
    pool_id: NonZeroU64,
}

/// What a level made of a read.
pub struct Reading {
    /// Where the page is, until the next store.
    pub slot: Option<Slot>,
    /// After a miss, it would like the page as a fill.
    pub wanted: bool,
    /// For the answer.
    pub tag: Tag,
    /// What to ask the next level after a miss.
    pub onward: ReadItem,
}

/// What a level says to a report.
pub struct Placed {
    /// For each hint, in the report's order.
    pub ranges: Vec<RangePlacement>,
    pub others: Wants,
    /// As [`Above::life`].
    pub life: Option<f64>,
}

/// Two pages with one id would cost a hit, nothing more: the arena keeps their full names.
fn block_id(page: &PageRequest) -> BlockId {
    let hasher = FixedState::default();
    BlockId::versioned(hasher.hash_one(page.name), hasher.hash_one(page))
}

pub(crate) fn range_id(range: RangeName) -> RangeId {
    RangeId(FixedState::default().hash_one(range))
}

impl Level {
    /// `memory_bytes` covers the pages and what is kept about each. `seat` is [`Seat::proxy`] or
    /// [`Seat::server`].
    pub fn new(
        policy_name: PolicyName,
        clic: ClicOptions,
        seat: fn(u32) -> Seat,
        memory_bytes: u64,
        sharing: Sharing,
    ) -> Result<Self, MemoryError> {
        let capacity = capacity(policy_name, memory_bytes)?;
        let pool = Pool::new(capacity, sharing).map_err(MemoryError::Unavailable)?;
        Ok(Self::over(
            Arena::new(pool, capacity),
            policy_name,
            clic,
            seat(capacity),
        ))
    }

    /// It starts with `first_bytes`, and [`Self::set_capacity`] can take it up to `most_bytes`.
    pub fn elastic(
        policy_name: PolicyName,
        clic: ClicOptions,
        seat: fn(u32) -> Seat,
        (first_bytes, most_bytes): (u64, u64),
        sharing: Sharing,
    ) -> Result<Self, MemoryError> {
        let most = capacity(policy_name, most_bytes)?;
        let first = capacity(policy_name, first_bytes)?.min(most);
        let pool = Pool::elastic(most, sharing).map_err(MemoryError::Unavailable)?;
        (pool.backing().into_iter())
            .try_for_each(|backing| backing.provide(0..first))
            .map_err(MemoryError::Unavailable)?;
        let seat = seat(if policy_name.resizes() { first } else { most });
        Ok(Self {
            is_elastic: true,
            ..Self::over(Arena::new(pool, first), policy_name, clic, seat)
        })
    }

    fn over(arena: Arena, policy_name: PolicyName, clic: ClicOptions, seat: Seat) -> Self {
        let sizing = || {
            Sizing::new(
                policy_name,
                clic,
                Seat {
                    capacity: arena.capacity(),
                    ..seat
                },
            )
        };
        Self {
            totals: Totals::default(),
            sizing: seat.is_last.then(sizing),
            is_elastic: false,
            refills: Refills::default(),
            successor: None,
            shares: Vec::new(),
            policy_name,
            seat,
            policy: policy_name.build(seat, clic),
            arena,
            instances: Instances::default(),
            range_names: HashMap::default(),
            rejected_pages: 0,
            pool_id: NonZeroU64::MIN | RandomState::new().hash_one(0),
        }
    }

    pub fn capacity(&self) -> u32 {
        self.arena.capacity()
    }

    /// They apply from each instance's next report.
    pub fn set_shares(&mut self, shares: &[Share]) {
        self.shares = shares.to_vec();
    }

    /// Its id and its file, if instances may read it.
    pub fn pool(&self) -> Option<(NonZeroU64, BorrowedFd<'_>)> {
        Some((self.pool_id, self.arena.pool.file()?))
    }

    /// It can be used after the level is unlocked. Drop it before locking the level again.
    pub fn page(&self, reading: &Reading) -> Option<Pinned> {
        self.arena.pool.page(reading.slot?.0)
    }

    /// If so, no read of the range can hit.
    pub fn lacks(&self, range: RangeName) -> bool {
        self.arena.lacks(range)
    }

    pub fn takes_demotions(&self) -> bool {
        self.policy_name.takes_demotions()
    }

    /// Whether it decides for the next level too, so that the wants of that one do not count.
    pub fn directs(&self) -> bool {
        self.policy_name.directs(self.seat)
    }

    pub fn read(&mut self, instance: InstanceId, item: &ReadItem) -> Reading {
        let mut reading = Reading {
            slot: None,
            wanted: false,
            tag: Tag::NONE,
            onward: *item,
        };
        let Some(request) = self.request(instance, &item.page, item.scan, item.tag) else {
            return reading;
        };
        let lookup = self.policy.read(request, item.mode());
        let tags = self.policy.tags(request);
        if let Some(sizing) = &mut self.sizing {
            sizing.read(&item.page.name, request, item.mode());
        }
        let mut is_refill = false;
        if let Lookup::Hit(slot) = lookup {
            is_refill = self.arena.is_vacant(slot);
            if is_refill {
                self.refills.expect(item.page, slot);
            }
            let found = self
                .arena
                .get(slot)
                .filter(|resident| resident.page == item.page);
            reading.slot = found.map(|_| slot);
            if reading.slot.is_some() {
                self.arena.pool.keep_indexed(slot.0, &item.page);
            }
        }
        self.totals.reads += 1;
        self.totals.hits += u64::from(reading.slot.is_some());
        reading.onward = ReadItem::new(item.page, lookup.mode_below(item.mode()), item.scan);
        (reading.wanted, reading.tag, reading.onward.tag) =
            (lookup.is_wanted() || is_refill, tags.up, tags.down);
        reading
    }

    /// `demote` gets the page that made room for this one, if it should go a level down.
    ///
    /// A page that does not match its digest is refused, or it would take the right one's place.
    pub fn store<'a>(
        &mut self,
        instance: InstanceId,
        Offered {
            offer,
            page,
            is_genuine,
        }: Offered<'a>,
        demote: impl FnOnce(InstanceId, &Offer, &Page),
    ) -> Storing<'a> {
        self.rejected_pages += u64::from(!is_genuine);
        let request = self.request(instance, &offer.page, offer.scan, offer.tag);
        let Some(request) = request.filter(|_| is_genuine) else {
            return Storing {
                kept: false,
                onward: *offer,
                placed: None,
            };
        };
        if let Some(sizing) = &mut self.sizing {
            sizing.store(&offer.page.name, request, offer.arrival());
        }
        let mut placed = None;
        let stored = self.policy.store(request, offer.arrival());
        let place = match stored {
            Stored::Placed { slot, demote } => Some((slot, demote)),
            Stored::Present => (self.refills.take(&offer.page))
                .filter(|&slot| self.arena.is_vacant(slot))
                .map(|slot| (slot, None)),
            Stored::Refused => None,
        };
        let has_memory = place.is_none_or(|(slot, _)| slot.0 < self.capacity());
        if let Some((slot, evicted)) = place.filter(|_| has_memory) {
            if let Some(evicted) = evicted
                && let Some(owner) = self.instances.id(evicted.client)
                && let Some(resident) = self.arena.get(slot)
                && let Some(bytes) = self.arena.pool.page(slot.0)
            {
                demote(
                    owner,
                    &Offer::demotion(resident.page).tagged(evicted.tag),
                    &bytes,
                );
            }
            let old = self.arena.get(slot).map(|resident| resident.page);
            placed = Some((old, self.arena.put(slot, offer.page, request.client, page)));
            self.totals.stores += 1;
        }
        let kept = stored != Stored::Refused && has_memory;
        let arrival = offer
            .arrival()
            .below(kept && !self.policy.is_transient(request));
        let onward =
            Offer::new(offer.page, arrival, offer.scan).tagged(self.policy.tags(request).down);
        Storing {
            kept,
            onward,
            placed,
        }
    }

    pub fn written(&mut self, instance: InstanceId, item: &WriteItem) {
        if let Ok((_, instance)) = self.instances.heard(instance) {
            instance.writes_by_cause[item.cause as usize] += 1;
        }
        if let Some(request) = self.request(instance, &item.old, false, Tag::NONE) {
            self.policy.retire(request);
            if let Some(sizing) = &mut self.sizing {
                sizing.retire(&item.old.name, request);
            }
        }
    }

    /// The next evicted block that the instance's proxy is to hear of.
    pub fn next_departure(&mut self, instance: InstanceId) -> Option<BlockId> {
        let (client, _) = self.instances.heard(instance).ok()?;
        Some(self.policy.next_departure(client)?.block)
    }

    /// The server has evicted a block.
    pub fn departed(&mut self, block: BlockId) {
        let (from, demoted) = (self.seat.level + 1, false);
        self.policy.departed(Departure {
            block,
            from,
            demoted,
        });
    }

    pub fn report(&mut self, instance: InstanceId, report: &Report) -> Result<Placed, Refusal> {
        if let Some(successor) = &mut self.successor {
            successor.report(instance, report)?;
        }
        let (client, instance) = self.instances.reporting(instance, report.hints.len())?;
        instance.reported = Some((report.name.clone(), report.counters));
        let mut hints: Vec<Hint> = Vec::with_capacity(report.hints.len());
        for hint in &report.hints {
            let id = range_id(hint.range);
            self.range_names.insert(id, hint.range);
            hints.push(hint.about(id));
        }
        let mut above = Above::shared_buffers(report.buffers);
        if let Some(proxy) = &report.proxy {
            (above.blocks, above.life) = (above.blocks.saturating_add(proxy.blocks), proxy.life);
            for (hint, &allocated) in hints.iter_mut().zip(&proxy.allocated) {
                hint.held_above = hint.held_above.saturating_add(allocated);
            }
        }
        self.policy.set_hints(client, &hints);
        self.policy.set_above(client, above);
        let blocks = |part: f64| (part * f64::from(self.capacity())) as u32;
        let bounds = Share::of(&self.shares, &report.name).map(|share| Bounds {
            least: blocks(share.least),
            most: blocks(share.most),
        });
        self.policy.set_bounds(client, bounds.unwrap_or_default());
        if let Some(sizing) = &mut self.sizing {
            sizing.report(client, &hints, above);
        }

        let placement = self.policy.placement(client);
        Ok(Placed {
            ranges: hints.iter().map(|hint| placement.of(hint.range)).collect(),
            others: placement.others,
            life: self.policy.life(client),
        })
    }

    /// Call once a second. It lets go of instances that have gone, and of unused names.
    pub fn tick(&mut self) {
        self.instances.tick(|client| {
            self.policy.leave(client);
            if let Some(sizing) = &mut self.sizing {
                sizing.leave(client);
            }
        });
        let partitions = self.policy.partitions();
        let in_use: HashSet<RangeId> = partitions.iter().map(|p| p.range).collect();
        self.range_names.retain(|id, _| in_use.contains(id));
    }

    fn request(
        &mut self,
        instance: InstanceId,
        page: &PageRequest,
        scan: bool,
        tag: Tag,
    ) -> Option<Request> {
        Some(Request {
            block: block_id(page),
            client: self.instances.heard(instance).ok()?.0,
            range: range_id(page.name.range()),
            scan,
            tag,
        })
    }
}
