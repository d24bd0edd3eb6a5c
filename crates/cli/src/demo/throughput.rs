//! The demo's second part: stock PostgreSQL against the tier, with the same RAM, on the model volume.

use std::path::Path;
use std::time::Duration;

use mlcache_bench::{Contender, Load, Plan, Ram, Runner, Topology, VolumeKind};
use mlcache_policy::PolicyName;
use mlcache_sandbox::Sandbox;
use mlcache_workloads::Workload;

use crate::bench::compare;
use crate::interrupt;

pub fn compare(pg_config: Option<&Path>) -> anyhow::Result<String> {
    let plan = Plan {
        load: Load {
            workload: Workload::Scans { scale: 10 },
            clients: 1,
            warmup: Duration::from_secs(3),
            duration: Duration::from_secs(3),
            seed: 1,
        },
        topology: Topology::Clones,
        instances: 3,
        ram: Ram::Times(1.75),
        buffers: 0.02,
        volume: VolumeKind::Model,
        has_proxy: false,
        reads_directly: true,
        contenders: [
            &Contender::STOCK[..],
            &[Contender::Tier(PolicyName::Mc2Plus)],
        ]
        .concat(),
        settings: Vec::new(),
        trace: None,
    };
    let results = plan.run(&Sandbox::new(pg_config)?, &Runner::new(interrupt::check)?)?;
    Ok(format!(
        "\n\nThroughput against stock PostgreSQL, as mlcache bench measures it:\n\n{}",
        compare::text(&results)
    ))
}
