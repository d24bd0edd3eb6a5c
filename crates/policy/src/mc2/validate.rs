//! Recounts everything that MC² keeps incrementally.

use super::Mc2;
use super::partition::{PairId, Partition};
use crate::books::check;
use crate::{ClientId, Slot};

impl Mc2 {
    pub(super) fn recount(&self) -> Result<(), String> {
        self.directory.validate()?;
        self.shares.validate()?;
        self.buffer_links.validate(&self.spent)?;
        self.stack_links.validate(&self.pair_stack)?;

        let mut spent = self.buffer_links.iter(&self.spent);
        let homeless = spent.all(|slot| self.buffers[Slot(slot)].partition.is_none());
        check(homeless, "a spent block has no partition")?;
        let mut blocks = self.spent.len();
        for partition in self.partitions.iter() {
            self.recount_partition(partition)?;
            blocks += partition.blocks.len();
        }
        check(blocks == self.directory.len(), "each block is on one list")?;

        let paying = self.pairs.iter().filter(|pair| pair.held > 0).count();
        let stacked = self.stack_links.iter(&self.pair_stack).map(PairId::new);
        let stacked = stacked.filter(|&pair| self.pairs[pair].held > 0).count();
        check(
            stacked == paying && paying == self.pair_stack.len() as usize,
            "the stack has just the pairs that pay",
        )?;
        (0..self.clients.len() as u32).try_for_each(|id| self.recount_client(ClientId(id)))
    }

    fn recount_partition(&self, partition: &Partition) -> Result<(), String> {
        self.buffer_links.validate(&partition.blocks)?;
        self.payer_links.validate(&partition.payers)?;
        let pairs = || partition.pairs.iter().map(|&pair| &self.pairs[pair]);
        let id = pairs().next().map(|pair| pair.partition);
        check(id.is_some(), "a partition has a pair")?;
        let mut blocks = self.buffer_links.iter(&partition.blocks);
        let at_home = blocks.all(|slot| self.buffers[Slot(slot)].partition == id);
        check(at_home, "a block knows its partition")?;
        let charged: u32 = pairs().map(|pair| pair.held).sum();
        check(charged == partition.blocks.len(), "each block is paid for")?;
        let payers = pairs().filter(|pair| pair.held > 0).count() as u32;
        check(payers == partition.payers.len(), "the payers are listed")?;
        let hinting = pairs().filter(|pair| pair.hint.is_some()).count() as u32;
        check(hinting == partition.clients, "the clients are counted")
    }

    fn recount_client(&self, id: ClientId) -> Result<(), String> {
        let ranking = &self.clients[id.index()].ranking;
        let pairs = || self.pairs.iter().filter(|pair| pair.client == id);
        let held: u32 = pairs().map(|pair| pair.held).sum();
        check(held == self.shares.held(id), "a client's blocks add up")?;
        for pair in pairs() {
            let right = match pair.marked {
                None => pair.held == 0,
                Some(rank) => [pair.ladder.rank(pair.held), pair.ladder.excess].contains(&rank),
            };
            check(right, "a pair is marked at its last block")?;
        }
        let marks = || pairs().filter_map(|pair| pair.marked);
        check(ranking.marked() == marks().count(), "no spare marks")?;
        let lowest = ranking.lowest_marked().map(|(rank, _)| rank);
        check(lowest == marks().min(), "the lowest mark is found")
    }
}
