//! Which server has a page: rendezvous hashing of its extent over the servers that are up. So one that comes or
//! goes moves only its own extents, and proxies agree without talking.

use std::sync::Arc;

use mlcache_protocol::{EXTENT_BLOCKS, Fork, Header, PageName, Part, RangeName};
use zerocopy::{Immutable, IntoBytes};

use crate::breaker::Upstream;

/// The extents of a range up to this long are counted. A longer one is spread evenly enough.
const MOST_COUNTED_EXTENTS: u32 = 256;

/// It has at least one server, which may be down.
#[derive(Clone)]
pub struct Ring(pub Arc<[Arc<Upstream>]>);

/// Every build must agree on it. This is SplitMix64's last step.
pub fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

impl Ring {
    pub fn up(&self) -> impl Iterator<Item = (usize, &Arc<Upstream>)> {
        self.0
            .iter()
            .enumerate()
            .filter(|(_, server)| server.is_up())
    }

    /// Its place in the ring.
    pub fn owner(&self, page: &PageName) -> usize {
        if self.0.len() == 1 {
            return 0;
        }
        let extent = mix(page.extent());
        self.up()
            .max_by_key(|(_, server)| mix(server.seed ^ extent))
            .map_or(0, |(place, _)| place)
    }

    /// Sends each item to its page's server, in a frame that has no reply.
    pub fn post<T: IntoBytes + Immutable>(
        &self,
        header: Header,
        items: &[T],
        name: impl Fn(&T) -> &PageName,
    ) {
        if let [only] = &self.0[..] {
            return only.post(header, |out| out.extend_from_slice(items.as_bytes()));
        }
        let mut owned = Vec::from_iter(items.iter().map(|item| (self.owner(name(item)), item)));
        owned.sort_by_key(|&(owner, _)| owner);
        for same in owned.chunk_by(|a, b| a.0 == b.0) {
            self.0[same[0].0].post(header, |out| {
                same.iter()
                    .for_each(|(_, item)| out.extend_from_slice(item.as_bytes()))
            });
        }
    }

    /// For each server, the part that it has of a range of this many blocks.
    pub fn parts(&self, range: RangeName, blocks: u32) -> Vec<f64> {
        let (mut parts, up) = (vec![0.0; self.0.len()], self.up().count());
        // Only the main part's blocks are the first of its file.
        if up > 1
            && range.part == Part::Main
            && (1..=MOST_COUNTED_EXTENTS * EXTENT_BLOCKS).contains(&blocks)
        {
            for first in (0..blocks).step_by(EXTENT_BLOCKS as usize) {
                let owner = self.owner(&PageName::new(range, Fork::Main, first));
                parts[owner] += f64::from(EXTENT_BLOCKS.min(blocks - first)) / f64::from(blocks);
            }
        } else {
            self.up()
                .for_each(|(place, _)| parts[place] = 1.0 / up as f64);
        }
        parts
    }
}
