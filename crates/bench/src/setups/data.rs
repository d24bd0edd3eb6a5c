//! A loaded data set. Its copies pass from one set-up to the next, as long as nothing writes to them.

use std::fs;
use std::io::ErrorKind;

use mlcache_page_map::saved;
use mlcache_sandbox::{Instance, Sandbox};
use tokio_postgres::Client;

use super::DriverKind;
use crate::origins::Origins;
use crate::{Plan, Runner, Topology};

/// The schema stands for the tables and their size. Unrelated clusters need a load each.
type Key = (Option<String>, bool);

pub struct DataSet {
    key: Key,
    origins: Origins,
    /// Stopped copies, each with the number of its origin.
    spares: Vec<(usize, Instance)>,
    copies_made: usize,
    sandbox: Sandbox,
}

fn key(plan: &Plan) -> Key {
    (
        plan.load.workload.schema(),
        plan.topology == Topology::Separate,
    )
}

impl DataSet {
    pub fn load(
        plan: &Plan,
        driver: DriverKind,
        sandbox: &Sandbox,
        runner: &Runner,
    ) -> anyhow::Result<Self> {
        let key @ (_, is_unrelated) = &key(plan);
        // WAL that the load leaves behind would be copied with every instance.
        let mut settings = vec![
            ("min_wal_size", "32MB"),
            ("max_wal_size", "64MB"),
            ("max_connections", "10"),
        ];
        // Clusters that are loaded alike have the same bytes, unless each page has an LSN of its own.
        settings.extend(is_unrelated.then_some(("wal_level", "replica")));
        let fill = async |origin: &Instance, client: &Client, number: u64| {
            for _ in 0..number {
                client
                    .batch_execute("SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal()")
                    .await?;
            }
            let has_prewarm = "SELECT FROM pg_available_extensions WHERE name = 'pg_prewarm'";
            if client.query_opt(has_prewarm, &[]).await?.is_some() {
                client.batch_execute("CREATE EXTENSION pg_prewarm").await?;
            }
            driver.load(&plan.load, sandbox, origin, client).await
        };
        Ok(Self {
            key: key.clone(),
            origins: Origins::load_by(plan, sandbox, runner, &settings, fill)?,
            spares: Vec::new(),
            copies_made: 0,
            sandbox: sandbox.clone(),
        })
    }

    pub fn suits(&self, plan: &Plan) -> bool {
        self.key == key(plan)
    }

    pub fn instance_bytes(&self) -> u64 {
        self.origins.instance_bytes
    }

    pub fn distinct_bytes(&self) -> u64 {
        self.origins.distinct_bytes()
    }

    fn origin_of(&self, instance: usize) -> usize {
        let (_, is_unrelated) = self.key;
        if is_unrelated { instance } else { 0 }
    }

    /// A stopped copy for a contender's instance with this number.
    pub fn take(&mut self, instance: usize) -> anyhow::Result<Instance> {
        let origin = self.origin_of(instance);
        match self
            .spares
            .iter()
            .position(|spare: &(usize, Instance)| spare.0 == origin)
        {
            Some(place) => Ok(self.spares.swap_remove(place).1),
            None => {
                self.copies_made += 1;
                self.origins
                    .copy(instance, &format!("copy-{}", self.copies_made))
            }
        }
    }

    /// Stops a copy whose tables are unchanged, and keeps it as if it were new.
    pub fn give_back(&mut self, instance: usize, mut copy: Instance) -> anyhow::Result<()> {
        copy.stop()?;
        copy.move_to(&self.sandbox, Vec::new());
        // A saved page map would spare the next set-up its survey.
        match fs::remove_file(copy.data().join(saved::FILE_NAME)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => self.spares.push((self.origin_of(instance), copy)),
        }
        Ok(())
    }

    pub fn remove(self) -> anyhow::Result<()> {
        for (_, spare) in self.spares {
            spare.remove()?;
        }
        self.origins.remove()
    }
}
