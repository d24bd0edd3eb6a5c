//! One scrape's figures. The daemons count in their own ways, and these are made afresh from that.

use std::collections::BTreeMap;

use mlcache_protocol::{PAGE_BYTES, Status};
use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

pub type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct Metrics(BTreeMap<&'static str, MetricFamily>);

pub fn bytes(blocks: impl Into<u64>) -> f64 {
    blocks.into() as f64 * PAGE_BYTES as f64
}

impl Metrics {
    /// A name that ends in `_total` is a counter's, and any other a gauge's. It gets the prefix `mlcache_`.
    pub fn add(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: f64) {
        let is_counter = name.ends_with("_total");
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("mlcache_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(if is_counter {
                MetricType::COUNTER
            } else {
                MetricType::GAUGE
            });
            family
        });
        let label = |&(name, value): &(&str, &str)| {
            let mut label = LabelPair::default();
            label.set_name(name.to_owned());
            label.set_value(value.to_owned());
            label
        };
        let mut metric = Metric::from_label(labels.iter().map(label).collect());
        if is_counter {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        family.mut_metric().push(metric);
    }

    /// What both daemons say of a level. `whose` tells it from the others.
    pub fn add_level(&mut self, whose: Labels<'_>, status: &Status) {
        let totals = status.totals;
        for (name, help, value) in [
            (
                "capacity_bytes",
                "Memory for pages.",
                bytes(status.capacity_blocks),
            ),
            (
                "cached_bytes",
                "Pages in memory.",
                bytes(status.cached_blocks),
            ),
            (
                "reads_total",
                "Pages looked for in memory.",
                totals.reads as f64,
            ),
            ("hits_total", "Pages found in memory.", totals.hits as f64),
            (
                "stores_total",
                "Pages taken into memory.",
                totals.stores as f64,
            ),
            (
                "rejected_pages_total",
                "Pages offered under another page's digest.",
                status.rejected_pages as f64,
            ),
        ] {
            self.add(name, help, whose, value);
        }
        let about = [
            whose,
            &[("version", &status.version), ("policy", &status.policy)],
        ]
        .concat();
        self.add("level_info", "The version and the policy.", &about, 1.0);
    }

    pub(crate) fn into_text(self) -> String {
        let families = Vec::from_iter(self.0.into_values());
        TextEncoder::new()
            .encode_to_string(&families)
            .expect("each family has a name and a metric")
    }
}
