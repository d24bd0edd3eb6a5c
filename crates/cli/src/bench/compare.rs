//! Runs a workload with and without mlcache, and prints the comparison.

use anyhow::ensure;
use mlcache_bench::{Contender, Load, Plan, Results, Runner, compare_running, html};
use mlcache_sandbox::Sandbox;
use mlcache_workloads::Workload;

use super::flags::{Flags, Peer};
use crate::report_file::ReportFile;
use crate::{interrupt, table};

pub fn run(workload: Workload, flags: &Flags) -> anyhow::Result<String> {
    let report = flags.report.as_deref().map(ReportFile::check).transpose()?;
    if let Some(trace) = &flags.trace {
        ensure!(
            !trace.exists(),
            "{} exists; give --trace another name",
            trace.display()
        );
    }
    let is_long = matches!(
        workload,
        Workload::Scans { .. } | Workload::Tpch { .. } | Workload::TpchPair { .. }
    );
    let load = Load {
        workload,
        clients: flags.clients.unwrap_or(if is_long { 1 } else { 4 }),
        warmup: flags.warmup,
        duration: flags.duration,
        seed: flags.seed,
    };
    interrupt::catch()?;
    let runner = Runner::new(interrupt::check)?;
    let results = match flags.dsn.is_empty() {
        true => plan(load, flags).run(&Sandbox::new(flags.pg_config.as_deref())?, &runner)?,
        false => compare_running(&load, &flags.dsn, &runner)?,
    };
    if let Some(report) = report {
        report.write(&html(&results))?;
    }
    Ok(if flags.json {
        serde_json::to_string(&results)?
    } else {
        text(&results)
    })
}

/// Runs without the tier come first, since answers are compared with the first run's.
fn plan(load: Load, flags: &Flags) -> Plan {
    let stock = Contender::STOCK
        .into_iter()
        .filter(|_| flags.against.contains(&Peer::Stock));
    let limit = flags
        .against
        .contains(&Peer::Ram)
        .then_some(Contender::AllInRam);
    Plan {
        load,
        topology: flags.topology,
        instances: flags.instances,
        ram: flags.ram,
        buffers: flags.buffers,
        volume: flags.volume,
        has_proxy: flags.proxy,
        reads_directly: !flags.proxy && !flags.no_direct_reads,
        contenders: limit
            .into_iter()
            .chain(stock)
            .chain(flags.policy.iter().copied().map(Contender::Tier))
            .collect(),
        settings: flags.set.clone(),
        trace: flags.trace.clone(),
    }
}

fn text(results: &Results) -> String {
    let lines = |lines: Vec<String>| {
        Vec::from_iter(lines.iter().map(|line| table::printable(line))).join("\n")
    };
    let mut parts = vec![lines(results.summary())];
    for one in results.tables() {
        parts.push(format!(
            "{}:\n{}",
            one.title,
            table::render(one.header, one.text_columns, one.rows)
        ));
    }
    parts.push(lines(results.notes()));
    parts.join("\n\n").trim_end().to_owned()
}
