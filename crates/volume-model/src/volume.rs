//! The volume, which serves requests in the order of their arrival.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::{BLOCK_BYTES, Nanos};

const SECOND: Nanos = 1_000_000_000;

#[derive(Default, FromBytes, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Volume {
    /// When the requests so far will have used up their part of the limits.
    free_at: AtomicU64,
}

impl Volume {
    pub const LATENCY: Nanos = 500_000;
    pub const IOPS: u64 = 3000;
    pub const BYTES_PER_SECOND: u64 = 125 << 20;
    /// Neighbouring blocks count as one request, up to 256kB.
    pub const MOST_BLOCKS: u32 = 32;

    /// Returns when the request is done.
    pub(crate) fn submit(&self, blocks: u32, now: Nanos) -> Nanos {
        let transfer = u64::from(blocks) * BLOCK_BYTES * SECOND / Self::BYTES_PER_SECOND;
        let share = transfer.max(SECOND / Self::IOPS);
        let book = |free_at: Nanos| Some(free_at.max(now) + share);
        let (Ok(free_at) | Err(free_at)) = self.free_at.fetch_update(Relaxed, Relaxed, book);
        free_at.max(now) + share.max(Self::LATENCY)
    }
}
