//! What an entry is worth, which decides what a full map forgets. It affects speed only.
//!
//! Each use of an entry gives it a *lease*: a long one for a hit in the tier, a shorter one for a
//! read or a write, and none for a scan that the tier has no use for. An entry outlives its lease
//! for as long as there is room. When there is none, the one whose lease ends first goes.
//!
//! Leases are in seconds, not in accesses, because one scan may be any number of times larger than
//! the map, and must not age the entries that other queries go on using.

/// Seconds since any fixed moment, which is the same for all the processes that share a map.
pub type Clock = fn() -> u32;

pub const LEASE_BITS: u32 = 20;
const LEASE_MASK: u32 = (1 << LEASE_BITS) - 1;
const HIT_SECONDS: u32 = 30 * 60;
const USE_SECONDS: u32 = 10 * 60;
/// Another process may have read the clock later than this one, and then have given a lease.
const LONGEST_SECONDS: u32 = 2 * HIT_SECONDS;

/// Why a block was read, which decides whose place its entry may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// A read that is no part of a scan. It takes the place of the least valuable entry.
    Always,
    /// A scan whose pages the tier wants. It displaces only an entry whose lease has ended, so a
    /// repeated scan that is larger than the map keeps the part that it has.
    OverIdle,
    /// A single pass, such as `pg_dump`'s, or a scan that the tier does not want. It displaces nothing.
    IfRoom,
}

/// The moment at which a lease ends. It wraps after 12 days, so an entry that has been idle for
/// that long seems valuable again for an hour.
#[derive(Clone, Copy, Debug)]
pub struct Lease(u32);

/// A reading of the [`Clock`].
#[derive(Clone, Copy)]
pub struct Now(pub u32);

impl Lease {
    pub fn from_bits(bits: u32) -> Self {
        Self(bits & LEASE_MASK)
    }

    pub fn bits(self) -> u32 {
        self.0
    }
}

impl Now {
    pub fn lease_for_hit(self) -> Lease {
        self.lease(HIT_SECONDS)
    }

    pub fn lease_for(self, admission: Admission) -> Lease {
        match admission {
            Admission::Always | Admission::OverIdle => self.lease(USE_SECONDS),
            Admission::IfRoom => self.lease(0),
        }
    }

    /// It is greater for a lease that ends later.
    pub fn value(self, lease: Lease) -> u32 {
        lease.0.wrapping_sub(self.lease(LONGEST_SECONDS + 1).0) & LEASE_MASK
    }

    pub fn later(self, a: Lease, b: Lease) -> Lease {
        std::cmp::max_by_key(a, b, |&lease: &Lease| self.value(lease))
    }

    pub fn may_displace(self, admission: Admission, lease: Lease) -> bool {
        match admission {
            Admission::Always => true,
            Admission::OverIdle => self.value(lease) <= self.value(self.lease(0)),
            Admission::IfRoom => false,
        }
    }

    fn lease(self, seconds: u32) -> Lease {
        Lease::from_bits(self.0.wrapping_add(seconds))
    }
}
