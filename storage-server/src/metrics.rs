//! The server's metrics. Those about instances are as the instances last reported them.

use mlcache_daemon::metrics::bytes;
use mlcache_daemon::{Metrics, Watched};
use mlcache_protocol::InstanceStatus;

use crate::tenancy::Tenancy;

impl Watched for Tenancy {
    fn measure(&self, metrics: &mut Metrics) {
        for cache in self.caches() {
            let (status, tenant) = (cache.status(), ("tenant", cache.tenant.as_str()));
            metrics.add_level(&[tenant], &status);
            status
                .instances
                .iter()
                .for_each(|instance| add_instance(metrics, tenant, instance));
            for (factor, ratio) in status
                .sizing
                .iter()
                .filter_map(|at| Some((at.factor.to_string(), at.hit_ratio?)))
            {
                let help = "The memory's hit ratio, were it this many times as large.";
                metrics.add(
                    "predicted_hit_ratio",
                    help,
                    &[tenant, ("factor", &factor)],
                    ratio,
                );
            }
        }
        for lower in self.lower.iter().flat_map(|lower| lower.status()) {
            for (name, help, count) in [
                (
                    "lower_hits_total",
                    "Pages found under the memory.",
                    lower.hits,
                ),
                (
                    "lower_stores_total",
                    "Pages sent under the memory.",
                    lower.stores,
                ),
                (
                    "lower_errors_total",
                    "Calls under the memory that failed or were late.",
                    lower.errors,
                ),
            ] {
                metrics.add(name, help, &[("level", &lower.level)], count as f64);
            }
        }
    }
}

/// Prometheus has its own use for the label `instance`. Names can recur, so there is an id too.
fn add_instance(metrics: &mut Metrics, tenant: (&str, &str), instance: &InstanceStatus) {
    let (id, counters) = (format!("{:016x}", instance.id.0), &instance.counters);
    let whose = [tenant, ("postgres", &instance.name), ("id", &id)];
    for (source, count) in [
        ("os_cache", counters.os_cache_hits),
        ("proxy", counters.proxy_hits),
        ("server", counters.server_hits),
        ("disk", counters.disk_reads),
    ] {
        let labels = [&whose[..], &[("source", source)]].concat();
        metrics.add(
            "instance_reads_total",
            "Reads into shared_buffers, by where they were served.",
            &labels,
            count as f64,
        );
    }
    for (name, help, value) in [
        (
            "instance_buffer_hits_total",
            "Hits in shared_buffers.",
            counters.buffer_hits as f64,
        ),
        (
            "instance_demotes_total",
            "Evicted pages sent to the tier.",
            counters.demotes as f64,
        ),
        (
            "instance_fills_total",
            "Read or written pages sent to the tier.",
            counters.fills as f64,
        ),
        (
            "instance_dropped_total",
            "Pages and notices that found their queue full.",
            counters.dropped as f64,
        ),
        (
            "instance_errors_total",
            "Requests that failed, were late or brought other bytes.",
            counters.errors as f64,
        ),
        (
            "instance_mismatches_total",
            "Pages whose files differed from the page map.",
            counters.mismatches as f64,
        ),
        (
            "instance_tier_seconds_total",
            "Time spent waiting for the tier.",
            counters.tier_nanos as f64 / 1e9,
        ),
        (
            "instance_disk_seconds_total",
            "Time spent reading files after a miss.",
            counters.disk_nanos as f64 / 1e9,
        ),
        (
            "instance_cached_bytes",
            "Memory of this server that is charged to the instance.",
            bytes(instance.cached_blocks),
        ),
    ] {
        metrics.add(name, help, &whose, value);
    }
}
