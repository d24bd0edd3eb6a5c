//! Scans that must leave a partition as it is (MC², section 3.3).

use super::Mc2;
use super::partition::PairId;
use crate::{Pattern, Request, Slot, Stored};

impl Mc2 {
    /// Whether the access may take hits but must leave the partition as it is.
    #[inline(always)]
    pub(super) fn is_bystander(&self, pair: PairId, scan: bool) -> bool {
        let pair = &self.pairs[pair];
        let partition = &self.partitions[pair.partition];
        let pattern = pair.pattern();
        if partition.random {
            scan || pattern.is_scan()
        } else {
            pattern == Pattern::Sequential && !partition.is_shared()
        }
    }

    /// Spent buffers are reused in order, so a scan gains from them only if all of it fits.
    pub(super) fn may_use_idle_room(&self, pair: PairId) -> bool {
        self.pairs[pair].hint.as_ref().is_some_and(|hint| {
            hint.pattern != Pattern::Sequential
                && (self.directory.unused() > 0 || self.spent.len() >= hint.blocks.max(1))
        })
    }

    /// There must be idle room.
    pub(super) fn store_as_spent(&mut self, request: Request) -> Stored {
        if self.directory.visit(request).is_some() {
            return Stored::Present;
        }
        let reuse = self.spent.coldest().map(Slot);
        let reuse = reuse.filter(|_| self.directory.unused() == 0);
        if let Some(slot) = reuse {
            self.unlink(slot);
        }
        let slot = self.directory.insert(request, reuse);
        self.link(slot, None);
        Stored::Placed { slot, demote: None }
    }
}
