//! The policies that know the future, and so need all of the trace in memory.
//!
//! `bound` is Gill's (FAST 2008): the first k levels together cannot hit more often than OPT in one
//! cache of all their blocks. With several clients, that cache serves them all and has the blocks of
//! every client's first level. This OPT may decline a block, as some policies do.

use std::collections::BinaryHeap;

use foldhash::HashMap;
use mlcache_policy::{BlockId, ClientId, Tally};
use mlcache_trace::{Event, Outcome};

const NEVER: u32 = u32::MAX;

/// All are chances to cache the block, but only a `Read` can hit.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Unasked,
    Write,
    Evict,
    Resident,
}

#[derive(Clone, Copy)]
struct Access {
    block: u32,
    client: u16,
    kind: Kind,
    /// It is a request, and comes after the warm-up.
    counts: bool,
}

#[derive(Default)]
pub struct Future {
    accesses: Vec<Access>,
    blocks: HashMap<BlockId, u32>,
    clients: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("opt and bound take {NEVER} requests at most")]
pub struct TooLong;

/// Which of the accesses hit. `forced` says whether a block must be admitted when it is read, and
/// `pays` whether a hit is worth anything.
fn belady(
    accesses: &[Access],
    capacity: u64,
    forced: bool,
    pays: impl Fn(&Access) -> bool,
) -> Vec<bool> {
    // A block that is offered again before it is read need not be held until then.
    let mut next_read = vec![NEVER; accesses.len()];
    let mut upcoming: HashMap<u32, u32> = HashMap::default();
    for (index, access) in accesses.iter().enumerate().rev() {
        let is_read = access.kind == Kind::Read && pays(access);
        let later = upcoming.insert(access.block, if is_read { index as u32 } else { NEVER });
        next_read[index] = later.unwrap_or(NEVER);
    }

    // A cached block is known by its next read. Those that have come stay at the heap's bottom.
    let (mut hits, mut cached, mut held) = (vec![false; accesses.len()], BinaryHeap::new(), 0);
    for (index, access) in accesses.iter().enumerate() {
        held -= u64::from(hits[index]);
        let must_enter = forced && matches!(access.kind, Kind::Read | Kind::Unasked);
        let mut shrink_to =
            |most: u64, cached: &mut BinaryHeap<u32>, hits: &mut [bool], more: u64| {
                held += more;
                if held > most
                    && let Some(furthest) = cached.pop()
                {
                    (hits[furthest as usize], held) = (false, held - 1);
                }
            };
        shrink_to(
            capacity.saturating_sub(must_enter.into()),
            &mut cached,
            &mut hits,
            0,
        );
        if next_read[index] != NEVER {
            hits[next_read[index] as usize] = true;
            cached.push(next_read[index]);
            shrink_to(capacity, &mut cached, &mut hits, 1);
        }
        if cached.len() as u64 > 2 * held + 1024 {
            cached.retain(|&read| read as usize > index);
        }
    }
    hits
}

impl Future {
    pub fn add(&mut self, event: &Event, is_warm: bool) -> Result<(), TooLong> {
        let (request, kind) = match event {
            Event::Read(request, Some(Outcome::Unasked)) => (request, Kind::Unasked),
            Event::Read(request, _) => (request, Kind::Read),
            Event::Write(request, _) => (request, Kind::Write),
            Event::Evict(request) => (request, Kind::Evict),
            Event::Resident(request) => (request, Kind::Resident),
            _ => return Ok(()),
        };
        if self.accesses.len() == NEVER as usize {
            return Err(TooLong);
        }
        let unused = self.blocks.len() as u32;
        self.clients = self.clients.max(request.client.0 + 1);
        self.accesses.push(Access {
            block: *self.blocks.entry(request.block).or_insert(unused),
            client: request.client.0 as u16,
            kind,
            counts: is_warm && matches!(event, Event::Read(..)),
        });
        Ok(())
    }

    /// Like an inclusive level, it takes no demotions. With `only`, that client runs alone.
    pub fn opt(&self, capacities: &[u32], only: Option<ClientId>) -> Tally {
        let is_present = |access: &Access| {
            access.kind == Kind::Resident
                || only.is_none_or(|only| only.0 == u32::from(access.client))
        };
        let seen = self
            .accesses
            .iter()
            .filter(|access| access.kind != Kind::Evict && is_present(access));
        let (mut left, mut tally) = (Vec::from_iter(seen.copied()), Tally::new(capacities.len()));
        let mut count = |access: &Access, source: Option<usize>| {
            if access.counts {
                tally.of(ClientId(access.client.into())).count_read(source);
            }
        };
        for (level, &capacity) in capacities.iter().enumerate() {
            let run = |accesses: &[Access]| belady(accesses, capacity.into(), true, |_| true);
            let hits = match level == 0 && capacities.len() > 1 {
                true => self.in_own_caches(&left, run),
                false => run(&left),
            };
            let mut hits = hits.into_iter();
            left.retain(|access| {
                let hit = hits.next() == Some(true);
                if hit {
                    count(access, Some(level));
                }
                !hit
            });
        }
        left.iter().for_each(|access| count(access, None));
        tally
    }

    /// It bounds only the sum, so all is counted for the first client.
    pub fn bound(&self, capacities: &[u32]) -> Tally {
        let mut tally = Tally::new(capacities.len());
        let (counts, mut blocks, mut hits_above) = (tally.of(ClientId(0)), 0, 0);
        for (level, &capacity) in capacities.iter().enumerate() {
            let run = |accesses: &[Access], blocks: u64| {
                belady(accesses, blocks, false, |access| access.counts)
            };
            let hits = if level == 0 && capacities.len() > 1 {
                blocks += u64::from(capacity) * u64::from(self.clients);
                self.in_own_caches(&self.accesses, |own| run(own, capacity.into()))
            } else {
                blocks += u64::from(capacity);
                run(&self.accesses, blocks)
            };
            let hits = hits.into_iter().filter(|&hit| hit).count() as u64;
            counts.levels[level].hits = hits - std::mem::replace(&mut hits_above, hits);
        }
        counts.misses =
            self.accesses.iter().filter(|access| access.counts).count() as u64 - hits_above;
        tally
    }

    /// Runs each client's accesses through a cache of its own, which starts empty.
    fn in_own_caches(
        &self,
        accesses: &[Access],
        run: impl Fn(&[Access]) -> Vec<bool>,
    ) -> Vec<bool> {
        let reaches = |access: &&Access| access.kind != Kind::Resident;
        let mut own = vec![Vec::new(); self.clients as usize];
        accesses
            .iter()
            .filter(reaches)
            .for_each(|access| own[usize::from(access.client)].push(*access));
        let mut hits = Vec::from_iter(own.into_iter().map(|accesses| run(&accesses).into_iter()));
        let hit = |access: &Access| {
            reaches(&access) && hits[usize::from(access.client)].next() == Some(true)
        };
        accesses.iter().map(hit).collect()
    }
}
