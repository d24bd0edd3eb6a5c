//! A comparison on a user's running instances, which can neither be restarted nor limited.

use std::time::Duration;

use anyhow::{Context, ensure};
use tokio_postgres::Config;

use crate::driver::{Driver, Target};
use crate::probe::Probe;
use crate::{Load, Results, Runner};

const LONGEST_REPLAY: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(50);

/// If all the instances have the extension, the clients run with `mlcache.enabled` off, and then on.
pub fn compare_running(load: &Load, dsns: &[String], runner: &Runner) -> anyhow::Result<Results> {
    // A connection string may hold a password, so messages give only its place.
    let name = |index: usize| format!("dsn-{}", index + 1);
    let parse = |(index, dsn): (usize, &String)| dsn.parse().with_context(|| name(index));
    let addresses: Vec<Config> = dsns
        .iter()
        .enumerate()
        .map(parse)
        .collect::<Result<_, _>>()?;
    let prepare = async {
        let mut probes = Vec::new();
        for (index, address) in addresses.iter().enumerate() {
            probes.push(
                Probe::open(address)
                    .await
                    .with_context(|| format!("cannot connect to {}", name(index)))?,
            );
        }
        if let Some(schema) = load.workload.schema() {
            provide_data(load, &schema, &probes).await?;
        }
        Ok(probes.iter().all(|probe| probe.has_extension))
    };
    let have_extension = runner.step(
        "loading the data, unless it is there".to_owned(),
        prepare,
        None,
    )?;

    let mut results = Results::new(load, addresses.len());
    let runs: &[(&str, Option<&str>)] = match have_extension {
        true => &[("tier off", Some("off")), ("tier on", Some("on"))],
        false => &[("as found", None)],
    };
    for &(label, enabled) in runs {
        let target = |(index, address): (usize, &Config)| {
            let mut address = address.clone();
            if let Some(enabled) = enabled {
                let own = address.get_options().unwrap_or_default();
                address.options(format!("{own} -c mlcache.enabled={enabled}"));
            }
            Target {
                name: name(index),
                address,
            }
        };
        let mut driver = Driver::connect(
            load,
            label.to_owned(),
            addresses.iter().enumerate().map(target).collect(),
            runner,
        )?;
        if enabled == Some("on") {
            driver.survey()?;
        }
        driver.warm_up()?;
        let mut run = driver.measure(&|_| Ok(None))?;
        run.conditions_checked = driver.check()?;
        run.is_baseline = enabled == Some("off");
        results.add(run)?;
    }
    Ok(results)
}

/// Loads each primary, and waits for the standbys to have the schema.
async fn provide_data(load: &Load, schema: &str, probes: &[Probe]) -> anyhow::Result<()> {
    for primary in probes.iter().filter(|probe| !probe.is_standby) {
        load.workload.load(&primary.client, load.seed).await?;
    }
    let has_primary = probes.iter().any(|probe| !probe.is_standby);
    let replayed = async {
        for Probe { client, .. } in probes {
            while client
                .query_opt("SELECT FROM pg_namespace WHERE nspname = $1", &[&schema])
                .await?
                .is_none()
            {
                ensure!(
                    has_primary,
                    "the standbys have no schema {schema}; give their primary's --dsn too"
                );
                tokio::time::sleep(POLL).await;
            }
        }
        Ok(())
    };
    let outcome = tokio::time::timeout(LONGEST_REPLAY, replayed).await;
    outcome.with_context(|| format!("a standby still has no schema {schema}"))?
}
