//! New hints: one client's pairs are ranked anew. No block moves, and no other client's ranks do.

use super::partition::{Pair, PairId, Partition, PartitionId};
use super::ranking::{Ladder, Ranking};
use super::{Client, Mc2};
use crate::gain::subranges_below;
use crate::{ClientId, Hint, RangeId};

/// Orders blocks before their gain does, lowest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// Of a sequential range, or of one that the hints no longer name.
    Useless,
    Unhinted,
    /// Beyond what the hint asks for.
    Excess,
    Requested,
}

struct Candidate {
    class: Class,
    gain: f64,
    range: RangeId,
    pair: PairId,
    blocks: u32,
    /// The blocks of the range up to the end of this subrange.
    end: u32,
}

impl Mc2 {
    #[inline]
    pub(super) fn join(&mut self, client: ClientId) {
        if !self.shares.has_joined(client) {
            self.add_client(client);
        }
    }

    #[cold]
    fn add_client(&mut self, client: ClientId) {
        while self.clients.len() <= client.index() {
            let id = ClientId(self.clients.len() as u32);
            let partition = self.partitions.insert(Partition::new(RangeId::UNHINTED));
            let unhinted = self.add_pair(id, partition);
            self.clients.push(Client {
                pairs: Default::default(),
                unhinted,
                ranking: Ranking::default(),
            });
            self.rank(id, 0.0);
        }
        self.shares.join(client);
    }

    pub(super) fn repartition(&mut self, client: ClientId, hints: &[Hint]) {
        self.last_pair = None;
        let mut pairs = std::mem::take(&mut self.clients[client.index()].pairs);
        for &pair in pairs.values() {
            self.pairs[pair].hint = None;
        }
        for hint in hints.iter().filter(|hint| hint.range != RangeId::UNHINTED) {
            let pair = *pairs.entry(hint.range).or_insert_with(|| {
                let known = self.partition_of.entry(hint.range);
                let new = || self.partitions.insert(Partition::new(hint.range));
                let partition = *known.or_insert_with(new);
                self.add_pair(client, partition)
            });
            self.pairs[pair].hint = Some(hint.clone());
        }
        let mut touched = Vec::with_capacity(pairs.len());
        pairs.retain(|_, &mut id| {
            let pair = &self.pairs[id];
            touched.push(pair.partition);
            let needed = pair.hint.is_some() || pair.held > 0;
            if !needed {
                self.partitions[pair.partition].pairs.retain(|&p| p != id);
                self.pairs.remove(id);
            }
            needed
        });
        self.clients[client.index()].pairs = pairs;
        self.rank(client, Hint::total_accesses(hints));
        for partition in touched {
            self.reconsider(partition);
        }
    }

    fn add_pair(&mut self, client: ClientId, partition: PartitionId) -> PairId {
        let pair = self.pairs.insert(Pair {
            client,
            partition,
            hint: None,
            held: 0,
            ladder: Ladder::default(),
            marked: None,
        });
        self.partitions[partition].pairs.push(pair);
        pair
    }

    /// Brings a partition in line with its clients' hints, or drops it if it has no pairs.
    fn reconsider(&mut self, id: PartitionId) {
        let partition = &mut self.partitions[id];
        if partition.pairs.is_empty() {
            self.partition_of.remove(&partition.range);
            self.partitions.remove(id);
            return;
        }
        partition.combine_hints(&self.pairs);
        for pair in partition.pairs.clone() {
            self.mark(pair);
        }
    }

    /// Gives the client's pairs new ladders. Only the unhinted pair is marked afterwards.
    fn rank(&mut self, id: ClientId, total_accesses: f64) {
        let client = &self.clients[id.index()];
        let unhinted = client.unhinted;
        let mut candidates = Vec::new();
        for pair in client.pairs.values().copied().chain([unhinted]) {
            self.add_candidates(pair, total_accesses, &mut candidates);
            (self.pairs[pair].ladder, self.pairs[pair].marked) = (Ladder::default(), None);
        }
        candidates.sort_by(|a, b| {
            let ties = (b.range, b.end).cmp(&(a.range, a.end));
            let by_class = a.class.cmp(&b.class);
            by_class.then(a.gain.total_cmp(&b.gain)).then(ties)
        });
        let mut ranking = Ranking::default();
        for candidate in candidates {
            let rank = ranking.push(candidate.pair, candidate.blocks);
            let ladder = &mut self.pairs[candidate.pair].ladder;
            match candidate.class {
                Class::Requested => ladder.steps.insert(0, (candidate.end, rank)),
                _ => ladder.excess = rank,
            }
        }
        self.clients[id.index()].ranking = ranking;
        self.mark(unhinted);
    }

    fn add_candidates(&self, pair: PairId, total_accesses: f64, candidates: &mut Vec<Candidate>) {
        let range = self.partitions[self.pairs[pair].partition].range;
        let mut add = |class: Class, gain: f64, blocks: u32, end: u32| {
            candidates.push(Candidate {
                class,
                gain,
                range,
                pair,
                blocks,
                end,
            });
        };
        let Some(hint) = &self.pairs[pair].hint else {
            return match range {
                RangeId::UNHINTED => add(Class::Unhinted, 0.0, 0, 0),
                _ => add(Class::Useless, 0.0, 0, 0),
            };
        };
        let mut end = 0;
        for subrange in subranges_below(hint, total_accesses) {
            end += subrange.blocks;
            add(Class::Requested, subrange.gain, subrange.blocks, end);
        }
        match hint.marginal_gain(total_accesses) {
            gain if gain > 0.0 => add(Class::Excess, gain, 0, 0),
            _ => add(Class::Useless, 0.0, 0, 0),
        }
    }
}
