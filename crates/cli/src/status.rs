//! `mlcache status`.

use mlcache_config::Size;
use mlcache_protocol::{InstanceStatus, PAGE_BYTES, Status};
use serde_json::{Value, json};

use crate::server::ServerFlags;
use crate::table::{self, percent, printable};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mlcache status\n  mlcache status --server cache1:7432 --token-file token --tls-ca ca.pem --json"
)]
pub struct Flags {
    #[command(flatten)]
    server: ServerFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let (_, status) = flags.server.connect()?;
    Ok(match flags.json {
        true => format!("{:#}", as_json(&status)),
        false => as_text(&flags.server.peer(), &status),
    })
}

fn share(status: &Status, instance: &InstanceStatus) -> f64 {
    f64::from(instance.share_blocks) / f64::from(status.capacity_blocks.max(1))
}

pub fn size(blocks: u32) -> Size {
    Size(u64::from(blocks) * PAGE_BYTES as u64)
}

pub fn summary(peer: &str, status: &Status) -> String {
    let servers = match (
        status.servers.iter().filter(|server| server.is_up).count(),
        status.servers.len(),
    ) {
        (_, 0 | 1) => String::new(),
        (up, all) => format!(", {up} of {all} up,"),
    };
    printable(&format!(
        "mlcache-server {}{servers} at {peer}: policy {}, {} of {} in use",
        status.version,
        status.policy,
        size(status.cached_blocks),
        size(status.capacity_blocks),
    ))
}

fn as_text(peer: &str, status: &Status) -> String {
    let summary = summary(peer, status);
    if status.instances.is_empty() {
        return format!("{summary}\nNo instance is using it.");
    }
    let header = [
        "instance",
        "reads",
        "OS cache",
        "proxy",
        "server",
        "disk",
        "tier hits",
        "errors",
        "mismatches",
        "share",
        "cached",
    ];
    let row = |instance: &InstanceStatus| {
        let counters = &instance.counters;
        [
            instance.name.clone(),
            counters.reads().to_string(),
            counters.os_cache_hits.to_string(),
            counters.proxy_hits.to_string(),
            counters.server_hits.to_string(),
            counters.disk_reads.to_string(),
            percent(counters.tier_hit_ratio()),
            counters.errors.to_string(),
            counters.mismatches.to_string(),
            percent(Some(share(status, instance))),
            size(instance.cached_blocks).to_string(),
        ]
    };
    let instances = table::render(header, 1, status.instances.iter().map(row));
    format!("{summary}\n\n{instances}")
}

/// The names are those of the SQL views.
fn as_json(status: &Status) -> Value {
    let instance = |instance: &InstanceStatus| {
        let counters = &instance.counters;
        let [eviction, background_writer, checkpoint, bulk] = instance.writes_by_cause;
        json!({
            "instance": instance.name,
            "buffer_hits": counters.buffer_hits,
            "reads": counters.reads(),
            "os_cache_hits": counters.os_cache_hits,
            "proxy_hits": counters.proxy_hits,
            "server_hits": counters.server_hits,
            "disk_reads": counters.disk_reads,
            "demotes": counters.demotes,
            "fills": counters.fills,
            "dropped": counters.dropped,
            "errors": counters.errors,
            "mismatches": counters.mismatches,
            "tier_hit_ratio": counters.tier_hit_ratio(),
            "share": share(status, instance),
            "cached_blocks": instance.cached_blocks,
            "overwrites": {
                "eviction": eviction,
                "background_writer": background_writer,
                "checkpoint": checkpoint,
                "bulk": bulk,
            },
        })
    };
    json!({
        "version": status.version,
        "policy": status.policy,
        "capacity_blocks": status.capacity_blocks,
        "cached_blocks": status.cached_blocks,
        "rejected_pages": status.rejected_pages,
        "totals": status.totals,
        "sizing": status.sizing,
        "lower": status.lower,
        "servers": status.servers,
        "instances": Vec::from_iter(status.instances.iter().map(instance)),
    })
}
