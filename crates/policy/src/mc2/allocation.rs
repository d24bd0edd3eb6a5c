//! Who gives up a buffer for a new block: first which client, then which of its partitions.

use super::Mc2;
use super::partition::PairId;
use super::ranking::Rank;
use crate::{ClientId, Pattern, Slot};

#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Unused,
    Spent(Slot),
    /// The block's own partition replaces one of its blocks.
    Within,
    /// This pair's partition shrinks.
    From(PairId),
}

impl Mc2 {
    #[inline(always)]
    pub(super) fn find_room(&mut self, id: PairId) -> Option<Room> {
        if self.directory.unused() > 0 {
            return Some(Room::Unused);
        }
        if let Some(slot) = self.spent.coldest() {
            return Some(Room::Spent(Slot(slot)));
        }
        let pair = &self.pairs[id];
        let partition = &self.partitions[pair.partition];
        let within = (partition.blocks.len() > 0).then_some(Room::Within);
        let at_limit = partition.is_shared() && partition.blocks.len() >= partition.requested;
        if at_limit || pair.pattern() == Pattern::Sequential {
            return within;
        }
        // With only one pair paying for anything, there is nobody else to take from.
        if pair.held > 0 && self.pair_stack.len() == 1 {
            return within;
        }
        let (client, new_rank) = (pair.client, pair.ladder.rank(pair.held + 1));
        let victim = self.victim_client(client)?;
        let (lowest_rank, lowest) = self.lowest_pair(victim)?;
        if victim != client || new_rank > lowest_rank {
            Some(Room::From(lowest))
        } else {
            within
        }
    }

    #[inline(always)]
    fn victim_client(&self, taker: ClientId) -> Option<ClientId> {
        let least_recent = self.pair_stack.coldest().map(PairId::new);
        let debtor = self.shares.debtor_of(taker);
        debtor.or(least_recent.map(|pair| self.pairs[pair].client))
    }

    /// The client's lowest-priority pair that has blocks.
    #[inline(always)]
    fn lowest_pair(&mut self, client: ClientId) -> Option<(Rank, PairId)> {
        // Other clients may have shrunk a shared partition since this one marked it as oversized.
        // Each further turn pays off one such mark.
        loop {
            let (rank, pair) = self.clients[client.index()].ranking.lowest_marked()?;
            self.mark(pair);
            if self.pairs[pair].marked == Some(rank) {
                return Some((rank, pair));
            }
        }
    }

    /// Charges the pair for a block that has entered its partition.
    pub(super) fn charge(&mut self, id: PairId) {
        let pair = &mut self.pairs[id];
        pair.held += 1;
        if pair.held == 1 {
            let payers = &mut self.partitions[pair.partition].payers;
            self.payer_links.push_hot(payers, id.0);
            self.stack_links.push_hot(&mut self.pair_stack, id.0);
        }
        self.shares.charge(pair.client);
        self.mark(id);
    }

    pub(super) fn refund(&mut self, id: PairId) {
        let pair = &mut self.pairs[id];
        pair.held -= 1;
        if pair.held == 0 {
            let payers = &mut self.partitions[pair.partition].payers;
            self.payer_links.remove(payers, id.0);
            self.stack_links.remove(&mut self.pair_stack, id.0);
        }
        self.shares.refund(pair.client);
        self.mark(id);
    }

    /// Marks the rank of the pair's least valuable block in its client's ranking.
    #[inline(always)]
    pub(super) fn mark(&mut self, id: PairId) {
        let pair = &mut self.pairs[id];
        let partition = &self.partitions[pair.partition];
        let oversized = partition.is_shared() && partition.blocks.len() > partition.requested;
        let rank = match pair.held {
            0 => None,
            _ if oversized => Some(pair.ladder.excess),
            held => Some(pair.ladder.rank(held)),
        };
        if pair.marked == rank {
            return;
        }
        let ranking = &mut self.clients[pair.client.index()].ranking;
        if let Some(old) = std::mem::replace(&mut pair.marked, rank) {
            ranking.unmark(old);
        }
        if let Some(new) = rank {
            ranking.mark(new);
        }
    }
}
