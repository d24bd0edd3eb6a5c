//! A level as the views, `mlcache status` and `mlcache trace` show it.

use std::cmp::Reverse;
use std::ops::Range;

use foldhash::HashMap;
use mlcache_policy::{PartitionSummary, Slot};
use mlcache_protocol::{
    CachedRange, InstanceId, InstanceStatus, MAX_LISTED_PARTITIONS, PageRequest, PartitionStatus,
    RangeName, Status,
};

use crate::Level;

const SLOTS_SAMPLED: u32 = 16_384;

impl Level {
    pub fn status(&self) -> Status {
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            policy: self.policy_name.to_string(),
            capacity_blocks: self.capacity(),
            cached_blocks: self.policy.occupied().min(self.capacity()),
            instances: self.instance_statuses(),
            partitions: self.partition_statuses(),
            cached: self.cached_ranges(),
            rejected_pages: self.rejected_pages,
            totals: self.totals,
            sizing: self
                .sizing
                .as_ref()
                .map_or(Vec::new(), |sizing| sizing.predictions()),
            ..Status::default()
        }
    }

    fn cached_ranges(&self) -> Vec<CachedRange> {
        let step = self.capacity().div_ceil(SLOTS_SAMPLED);
        let mut counts = HashMap::<RangeName, u32>::default();
        for slot in (0..self.capacity()).step_by(step as usize) {
            if let Some(resident) = self.arena.get(Slot(slot)) {
                *counts.entry(resident.page.name.range()).or_default() += step;
            }
        }
        let mut ranges = Vec::from_iter(
            counts
                .into_iter()
                .map(|(range, blocks)| CachedRange { range, blocks }),
        );
        ranges.sort_unstable_by_key(|cached| (Reverse(cached.blocks), cached.range));
        ranges.truncate(MAX_LISTED_PARTITIONS);
        ranges
    }

    /// The pages in these slots, with the instances that sent them and are still there.
    pub fn residents(&self, slots: Range<u32>) -> impl Iterator<Item = (InstanceId, PageRequest)> {
        (slots.start..slots.end.min(self.capacity())).filter_map(|slot| {
            let resident = self.arena.get(Slot(slot))?;
            Some((self.instances.id(resident.owner)?, resident.page))
        })
    }

    fn instance_statuses(&self) -> Vec<InstanceStatus> {
        let mut statuses = Vec::new();
        for (client, instance) in self.instances.iter() {
            let Some((name, counters)) = instance.reported.clone() else {
                continue;
            };
            let placement = self.policy.placement(client);
            statuses.push(InstanceStatus {
                id: instance.id,
                name,
                counters,
                share_blocks: placement.share,
                cached_blocks: placement.held,
                writes_by_cause: instance.writes_by_cause,
            });
        }
        statuses.sort_by(|a, b| a.name.cmp(&b.name));
        statuses
    }

    fn partition_statuses(&self) -> Vec<PartitionStatus> {
        let status = |partition: PartitionSummary| PartitionStatus {
            range: self.range_names.get(&partition.range).copied(),
            blocks: partition.blocks,
            replacement: partition.replacement,
            shared: partition.shared,
            clients: partition.clients,
            hits: partition.hits,
        };
        let mut statuses = Vec::from_iter(self.policy.partitions().into_iter().map(status));
        statuses.retain(|status| status.range.is_some() || status.blocks > 0);
        statuses.sort_by_key(|status| (Reverse(status.blocks), status.range));
        statuses.truncate(MAX_LISTED_PARTITIONS);
        statuses
    }
}
