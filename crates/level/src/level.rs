//! Turns the protocol's requests into the policy's, and moves the bytes as it decides.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use mlcache_policy::{
    BlockId, Hint, Lookup, Policy, PolicyName, RangeId, RangePlacement, Request, Stored, Wants,
};
use mlcache_protocol::{
    InstanceId, Offer, Page, PageRequest, RangeName, ReadItem, Report, Source, WriteItem,
};

use crate::arena::Arena;
use crate::instances::Instances;
use crate::{MemoryError, TooManyInstances};

pub struct Level {
    pub(crate) policy_name: PolicyName,
    pub(crate) policy: Box<dyn Policy>,
    pub(crate) arena: Arena,
    pub(crate) instances: Instances,
    pub(crate) range_names: HashMap<RangeId, RangeName>,
}

/// Two pages with one id would cost a hit, nothing more: the arena keeps their full names.
fn block_id(page: &PageRequest) -> BlockId {
    BlockId(FixedState::default().hash_one(page))
}

fn range_id(range: RangeName) -> RangeId {
    RangeId(FixedState::default().hash_one(range))
}

impl Level {
    /// `memory_bytes` covers the pages and what is kept about each.
    pub fn new(policy_name: PolicyName, memory_bytes: u64) -> Result<Self, MemoryError> {
        let arena = Arena::new(memory_bytes)?;
        Ok(Self {
            policy_name,
            policy: policy_name.build(arena.capacity()),
            arena,
            instances: Instances::default(),
            range_names: HashMap::default(),
        })
    }

    pub fn capacity(&self) -> u32 {
        self.arena.capacity()
    }

    /// The page, or else [`Source::Wanted`] or [`Source::Miss`].
    pub fn read(&mut self, instance: InstanceId, item: &ReadItem) -> Result<&Page, Source> {
        let request = self.request(instance, &item.page, item.scan);
        match self.policy.read(request.ok_or(Source::Miss)?, item.mode()) {
            Lookup::Hit(slot) => match self.arena.get(slot) {
                Some((resident, page)) if *resident == item.page => Ok(page),
                _ => Err(Source::Miss),
            },
            Lookup::Miss { wanted: true } => Err(Source::Wanted),
            Lookup::Miss { wanted: false } => Err(Source::Miss),
        }
    }

    /// Returns whether the level has the page now. `demote` gets the page that made room for it,
    /// if that one should go a level down.
    pub fn store(
        &mut self,
        instance: InstanceId,
        offer: &Offer,
        page: &Page,
        demote: impl FnOnce(InstanceId, &PageRequest, &Page),
    ) -> bool {
        let Some(request) = self.request(instance, &offer.page, offer.scan) else {
            return false;
        };
        let stored = self.policy.store(request, offer.arrival());
        if let Stored::Placed {
            slot,
            demote: evicted,
        } = stored
        {
            let owner = evicted.and_then(|evicted| self.instances.id(evicted.client));
            if let Some((owner, (resident, bytes))) = owner.zip(self.arena.get(slot)) {
                demote(owner, resident, bytes);
            }
            self.arena.put(slot, offer.page, page);
        }
        stored != Stored::Refused
    }

    pub fn written(&mut self, instance: InstanceId, item: &WriteItem) {
        if let Ok((_, instance)) = self.instances.heard(instance) {
            instance.writes_by_cause[item.cause as usize] += 1;
        }
        if let Some(request) = self.request(instance, &item.old, false) {
            self.policy.retire(request);
        }
    }

    /// Returns the placement of each hinted range, in the report's order, and what the level wants
    /// of all other ranges.
    pub fn report(
        &mut self,
        instance: InstanceId,
        report: &Report,
    ) -> Result<(Vec<RangePlacement>, Wants), TooManyInstances> {
        let (client, instance) = self.instances.heard(instance)?;
        instance.reported = Some((report.name.clone(), report.counters));
        let mut hints: Vec<Hint> = Vec::with_capacity(report.hints.len());
        for hint in &report.hints {
            let id = range_id(hint.range);
            self.range_names.insert(id, hint.range);
            hints.push(hint.about(id));
        }
        self.policy.set_hints(client, &hints);

        let placement = self.policy.placement(client);
        let ranges = placement.ranges.iter();
        let placed: HashMap<RangeId, &RangePlacement> = ranges.map(|p| (p.range, p)).collect();
        let place = |hint: &Hint| match placed.get(&hint.range) {
            Some(&&placed) => placed,
            None => RangePlacement {
                range: hint.range,
                allocated: 0,
                cached: 0,
                shared: false,
                wants: placement.others,
            },
        };
        Ok((hints.iter().map(place).collect(), placement.others))
    }

    /// Call once a second. It lets go of instances that have gone, and of unused names.
    pub fn tick(&mut self) {
        self.instances.tick(|client| self.policy.leave(client));
        let partitions = self.policy.partitions();
        let in_use: HashSet<RangeId> = partitions.iter().map(|p| p.range).collect();
        self.range_names.retain(|id, _| in_use.contains(id));
    }

    fn request(&mut self, instance: InstanceId, page: &PageRequest, scan: bool) -> Option<Request> {
        Some(Request {
            block: block_id(page),
            client: self.instances.heard(instance).ok()?.0,
            range: range_id(page.name.range()),
            scan,
        })
    }
}
