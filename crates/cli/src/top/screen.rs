//! What has happened between two samples.

use mlcache_protocol::{Counters, InstanceStatus, PartitionStatus, ServerStatus};

use super::Sample;
use crate::status::{size, summary};
use crate::table::{self, percent, printable};

const MOST_PARTITIONS: usize = 20;

/// A counter that has been reset has gained nothing.
fn gain<T>(before: Option<&T>, now: &T, count: impl Fn(&T) -> u64) -> u64 {
    before.map_or(0, |before| count(now).saturating_sub(count(before)))
}

fn ratio(part: u64, whole: u64) -> String {
    percent((whole > 0).then(|| part as f64 / whole as f64))
}

pub fn render(peer: &str, before: &Sample, now: &Sample) -> String {
    let (seconds, old, new) = (
        (now.at - before.at).as_secs_f64(),
        &before.status,
        &now.status,
    );
    let rate = |count: u64| format!("{:.0}", count as f64 / seconds.max(f64::MIN_POSITIVE));
    let mut head = summary(peer, new);
    let predictions = new
        .sizing
        .iter()
        .filter_map(|at| Some(format!("{}x {}", at.factor, percent(Some(at.hit_ratio?)))));
    if let predictions @ [_, ..] = &Vec::from_iter(predictions)[..] {
        head += &format!("\npredicted hits by size: {}", predictions.join(", "));
    }
    for lower in &new.lower {
        let hits = gain(
            old.lower.iter().find(|old| old.level == lower.level),
            lower,
            |lower| lower.hits,
        );
        head += &format!(
            "\n{}: {} hits/s, {} errors so far",
            printable(&lower.level),
            rate(hits),
            lower.errors
        );
    }

    let server = |server: &ServerStatus| {
        let old = old
            .servers
            .iter()
            .find(|old| old.address == server.address && old.is_up)
            .map(|old| &old.totals);
        let (reads, hits) = (
            gain(old, &server.totals, |all| all.reads),
            gain(old, &server.totals, |all| all.hits),
        );
        let state = if server.is_up { "up" } else { "down" };
        [
            server.address.clone(),
            state.to_owned(),
            rate(reads),
            ratio(hits, reads),
            size(server.cached_blocks).to_string(),
        ]
    };
    let instance = |instance: &InstanceStatus| {
        let old = old
            .instances
            .iter()
            .find(|old| old.id == instance.id)
            .map(|old| &old.counters);
        let gained = |count: fn(&Counters) -> u64| gain(old, &instance.counters, count);
        let (hits, disk_reads) = (gained(Counters::tier_hits), gained(|all| all.disk_reads));
        [
            instance.name.clone(),
            rate(gained(Counters::reads)),
            rate(hits),
            rate(disk_reads),
            ratio(hits, hits.saturating_add(disk_reads)),
            percent(instance.counters.tier_hit_ratio()),
            rate(gained(|all| all.errors)),
            size(instance.cached_blocks).to_string(),
        ]
    };
    let partition = |partition: &PartitionStatus| {
        let hits = gain(
            old.partitions
                .iter()
                .find(|old| old.range == partition.range),
            partition,
            |one| one.hits,
        );
        let name = partition.range.map_or("unhinted".to_owned(), |range| {
            format!(
                "{}/{} {}",
                range.relation.database,
                range.relation.relfilenode,
                range.part.as_str()
            )
        });
        [
            name,
            partition.replacement.as_str().to_owned(),
            partition.clients.to_string(),
            rate(hits),
            size(partition.blocks).to_string(),
        ]
    };
    let mut parts = vec![head];
    if new.servers.len() > 1 {
        parts.push(table::render(
            ["server", "state", "reads/s", "hits", "cached"],
            2,
            new.servers.iter().map(server),
        ));
    }
    let header = [
        "instance", "reads/s", "tier/s", "disk/s", "hits", "so far", "errors/s", "cached",
    ];
    parts.push(table::render(header, 1, new.instances.iter().map(instance)));
    let header = [
        "database/relfilenode",
        "policy",
        "clients",
        "hits/s",
        "cached",
    ];
    parts.push(table::render(
        header,
        2,
        new.partitions.iter().take(MOST_PARTITIONS).map(partition),
    ));
    parts.join("\n\n")
}
