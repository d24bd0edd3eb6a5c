//! Compares stock PostgreSQL with mlcache as it is installed, on containers that stand for the hosts
//! that users have.
//!
//! A [`Suite`] takes a set-up from the `catalog` and loads its `data`. A `trial` then divides the
//! `memory`, gives each contender a `deployment`, and takes it through its phases as a `contestant`.
//! The result is a [`Comparison`], of which there are [`tables`] and a [`plot()`].

mod catalog;
mod clients;
mod comparison;
mod contestant;
mod daemons;
mod data;
mod deployment;
mod memory;
mod meter;
mod options;
mod plot;
mod sort;
pub mod tables;
mod tools;
mod trial;
mod warmup;

use anyhow::{Context, ensure};
use mlcache_config::Size;
use mlcache_sandbox::{HostSpec, Sandbox, Throttle};
use mlcache_volume_model::Volume;
use mlcache_workloads::Workload;

pub use self::catalog::{SetupName, Side};
pub use self::comparison::{Comparison, Entry, Round, Spread};
use self::data::DataSet;
pub use self::options::Options;
pub use self::plot::plot;
pub use self::tools::DriverKind;
use self::trial::{StockMostKilled, Trial};
use crate::budget::MB;
use crate::{Load, Plan, Ram, Runner, VolumeKind};

/// What is left of stock-most's `shared_buffers` each time that one of its processes is killed.
const SHRINKING: f64 = 0.9;
const MOST_ATTEMPTS: usize = 4;

/// Runs set-ups one after another, and keeps the last one's data for the next.
pub struct Suite<'a> {
    options: &'a Options,
    sandbox: &'a Sandbox,
    runner: &'a Runner,
    data: Option<DataSet>,
}

impl SetupName {
    /// Fails if the driver has no form of the set-up's workload.
    pub fn check_driver(self, driver: DriverKind) -> anyhow::Result<()> {
        ensure!(
            driver.can_run(&self.setup(1.0).workload),
            "{driver} has no form of the workload of the set-up {self}; --driver builtin runs it"
        );
        Ok(())
    }
}

impl<'a> Suite<'a> {
    /// Fails unless Docker is there, and limits and counts memory and reads.
    pub fn new(
        options: &'a Options,
        sandbox: &'a Sandbox,
        runner: &'a Runner,
    ) -> anyhow::Result<Self> {
        let spec = HostSpec {
            memory_bytes: Some(64 * MB),
            throttle: Some(Throttle {
                reads_per_second: Volume::IOPS,
                bytes_per_second: Volume::BYTES_PER_SECOND,
            }),
            network: None,
        };
        let tried = sandbox
            .host("trial", spec)
            .and_then(|container| container.cgroup()?.read_bytes());
        tried.context("the set-ups need Docker, with limits on memory and reads")?;
        Ok(Self {
            options,
            sandbox,
            runner,
            data: None,
        })
    }

    pub fn run(&mut self, name: SetupName) -> anyhow::Result<Comparison> {
        let options = self.options;
        name.check_driver(options.driver)?;
        let setup = name.setup(options.scale);
        let ram_factor = options.ram_factor.unwrap_or(setup.ram_factor);
        let plan = Plan {
            load: Load {
                workload: setup.workload.clone(),
                clients: options.clients.unwrap_or(setup.clients),
                warmup: options.least_warmup,
                duration: options.duration,
                seed: options.seed,
            },
            topology: setup.topology,
            instances: setup.instances,
            ram: Ram::Times(ram_factor),
            buffers: 0.25,
            volume: VolumeKind::Real,
            has_proxy: true,
            reads_directly: true,
            contenders: Vec::new(),
            settings: Vec::new(),
            trace: None,
        };
        if let Some(other) = self.data.take_if(|data: &mut DataSet| !data.suits(&plan)) {
            other.remove()?;
        }
        let data = match &mut self.data {
            Some(data) => data,
            empty => empty.insert(DataSet::load(
                &plan,
                options.driver,
                self.sandbox,
                self.runner,
            )?),
        };
        let mut trial = Trial {
            name,
            ram: (ram_factor * data.distinct_bytes() as f64) as u64 / MB * MB,
            instance_bytes: data.instance_bytes(),
            read_ahead_bytes: match setup.workload {
                Workload::Lookups { .. } if options.is_cold => 0,
                _ => self.sandbox.read_ahead_bytes()?,
            },
            stock_most_share: 1.0,
            setup,
            plan,
            options,
            sandbox: self.sandbox,
            runner: self.runner,
        };
        let mut notes = Vec::new();
        loop {
            match trial.run(data) {
                Err(error) if error.is::<StockMostKilled>() && notes.len() + 1 < MOST_ATTEMPTS => {
                    let buffers = Size(trial.memory(Side::StockMost)?.shared_buffers);
                    let note = format!(
                        "With {buffers} of shared_buffers, {error}, so the set-up was run again with less."
                    );
                    eprintln!("{name}: {note}");
                    notes.push(note);
                    trial.stock_most_share *= SHRINKING;
                }
                Err(error) => return Err(error),
                Ok(mut comparison) => {
                    comparison.notes.extend(notes);
                    return Ok(comparison);
                }
            }
        }
    }
}
