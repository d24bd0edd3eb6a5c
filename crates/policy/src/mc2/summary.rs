//! A client's allocation spelled out, for the levels around this one and for people.

use foldhash::HashMap;

use super::Mc2;
use super::partition::PairId;
use crate::{ClientId, Placement, RangePlacement, Wants};

/// Every exclusive hit leaves a spent block for a moment. Less than this part of the level is not
/// room enough to invite blocks that have no allocation.
const ROOM_WORTH_FILLING: u32 = 64;

impl Mc2 {
    pub(super) fn summarise_client(&self, id: ClientId) -> Placement {
        let Some(client) = self.clients.get(id.index()) else {
            return Placement::default();
        };
        let (share, held) = (self.shares.share(id), self.shares.held(id));

        // Karma's allocation: the best subranges that fit, the last of them in part. The first
        // that finds no space at all is listed too, since that is where a share would grow.
        let mut allocated: HashMap<u32, u32> = HashMap::default();
        let mut space = Some(share.max(held));
        for (pair, blocks) in client.ranking.best_first().filter(|&(_, size)| size > 0) {
            let Some(left) = space else { break };
            *allocated.entry(pair.0).or_default() += blocks.min(left);
            space = left.checked_sub(blocks);
        }

        let hinted = client.pairs.values();
        let hinted = hinted.filter(|&&pair| self.pairs[pair].hint.is_some());
        let mut ranges: Vec<RangePlacement> = hinted
            .map(|&pair| {
                let partition = &self.partitions[self.pairs[pair].partition];
                let allocated = allocated.get(&pair.0).copied();
                RangePlacement {
                    range: partition.range,
                    allocated: allocated.unwrap_or(0),
                    cached: partition.blocks.len(),
                    shared: partition.is_shared(),
                    wants: self.wants(pair, allocated.is_some()),
                }
            })
            .collect();
        ranges.sort_by_key(|placed| placed.range);
        Placement {
            share,
            held,
            ranges,
            others: self.wants(client.unhinted, space.is_some()),
        }
    }

    fn wants(&self, id: PairId, allocated: bool) -> Wants {
        let pair = &self.pairs[id];
        let partition = &self.partitions[pair.partition];
        let lowest = self.clients[pair.client.index()].ranking.lowest_marked();
        let outranks = lowest.is_some_and(|(rank, _)| pair.ladder.rank(pair.held + 1) > rank);
        let idle = self.directory.unused() + self.spent.len();
        let room = idle > self.shares.capacity() / ROOM_WORTH_FILLING;
        let fits = allocated || room || outranks || partition.blocks.len() > 0;
        let takes = |scan: bool| match self.is_bystander(id, scan) {
            true => self.may_use_idle_room(id),
            false => fits,
        };
        Wants {
            demotes: takes(false),
            reads: takes(false) && partition.is_shared(),
            scans: takes(true),
            writes: false,
        }
    }
}
