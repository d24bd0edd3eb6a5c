//! The set-ups, and what each is made of.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use mlcache_volume_model::Volume;
use mlcache_workloads::Workload;
use serde::{Deserialize, Serialize};

use crate::Topology;
use crate::budget::MB;

/// Times 100,000 accounts, which with their index take 508MB.
const ACCOUNTS: f64 = 34.0;
const SMALL_VOLUME_IOPS: u64 = 1000;
const LINK_DELAY: Duration = Duration::from_micros(200);

/// Those that share their data are next to each other, so that it is loaded once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum SetupName {
    /// Lookups on three clones that share a host and a volume
    Clones,
    /// Scans on the same
    Scans,
    /// Lookups on three hosts with a volume each, and a cache host
    Hosts,
    /// The same with 0.2ms added to the link
    HostsDelayed,
    /// Lookups on one instance, whose host has a local SSD
    Ssd,
    /// Lookups on data that fits in the OS cache
    Fits,
    /// Lookups on three clones whose server has been killed
    Down,
    /// Lookups on three clones, while a sort takes a third of the RAM
    Sort,
    /// Lookups on three clusters that share no page
    Unrelated,
    /// Lookups beside a 1GB server, on a host with far more OS cache
    SmallServer,
    /// TPC-H's queries on three clones
    Tpch,
    /// TPC-C's transactions on a primary and two standbys
    Tpcc,
}

/// The contenders, in the order of their turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    /// Stock PostgreSQL with 25% of its RAM as shared_buffers
    #[value(name = "stock-25")]
    #[serde(rename = "stock-25")]
    StockQuarter,
    /// Stock PostgreSQL with most of its RAM as shared_buffers
    StockMost,
    /// The configuration of stock-25, with the extension preloaded
    Mlcache,
    /// Stock PostgreSQL with all data in RAM, or all on the local disk
    Limit,
}

/// Where mlcache's server is.
#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    /// On the instances' host, with automatic memory.
    Local,
    /// The same, with this `--memory`.
    Fixed { bytes: u64 },
    /// On the instances' host, with a `--disk` that is not throttled.
    LocalSsd,
    /// On the instances' host, until it is killed before the warm-up.
    Killed,
    /// On a host of its own, as each instance is.
    Remote { added_delay: Option<Duration> },
}

pub struct Setup {
    pub title: &'static str,
    pub workload: Workload,
    pub topology: Topology,
    pub instances: u32,
    /// For each instance.
    pub clients: u32,
    /// The RAM of all hosts together, as a multiple of the distinct data.
    pub ram_factor: f64,
    /// Of each volume.
    pub iops: u64,
    pub tier: Tier,
    /// A sort takes a third of the RAM in each round.
    pub has_sort: bool,
    pub sides: &'static [Side],
}

impl SetupName {
    /// `scale` multiplies the size of its data.
    pub fn setup(self, scale: f64) -> Setup {
        use Side::{Limit, Mlcache, StockMost, StockQuarter};
        let scaled = |usual: f64| ((usual * scale).round() as u32).max(1);
        let lookups = |usual: f64| Workload::Lookups {
            scale: scaled(usual),
        };
        let clones = Setup {
            title: "three clones on one host: lookups",
            workload: lookups(ACCOUNTS),
            topology: Topology::Clones,
            instances: 3,
            clients: 4,
            ram_factor: 1.4,
            iops: Volume::IOPS,
            tier: Tier::Local,
            has_sort: false,
            sides: &[StockQuarter, StockMost, Mlcache, Limit],
        };
        match self {
            Self::Clones => clones,
            Self::Scans => Setup {
                title: "three clones on one host: scans",
                workload: Workload::Scans {
                    scale: scaled(ACCOUNTS),
                },
                clients: 1,
                ram_factor: 1.0,
                ..clones
            },
            Self::Hosts => Setup {
                title: "three hosts and a cache host: lookups",
                ram_factor: 1.6,
                iops: SMALL_VOLUME_IOPS,
                tier: Tier::Remote { added_delay: None },
                ..clones
            },
            Self::HostsDelayed => Setup {
                title: "three hosts, a cache host 0.2ms away: lookups",
                tier: Tier::Remote {
                    added_delay: Some(LINK_DELAY),
                },
                ..Self::Hosts.setup(scale)
            },
            Self::Ssd => Setup {
                title: "one instance with a local SSD: lookups",
                instances: 1,
                clients: 8,
                ram_factor: 0.5,
                tier: Tier::LocalSsd,
                ..clones
            },
            Self::Fits => Setup {
                title: "data that fits in RAM: lookups",
                // Each clone has twice its data, so a quarter of that is too little for shared_buffers to hold it.
                ram_factor: 6.0,
                ..clones
            },
            Self::Down => Setup {
                title: "the tier down: lookups",
                tier: Tier::Killed,
                ..clones
            },
            Self::Sort => Setup {
                title: "a sort takes a third of the RAM: lookups",
                has_sort: true,
                sides: &[Mlcache],
                ..clones
            },
            Self::Unrelated => Setup {
                title: "three unrelated clusters: lookups",
                workload: lookups(ACCOUNTS / 2.0),
                topology: Topology::Separate,
                ram_factor: 0.7,
                ..clones
            },
            Self::SmallServer => Setup {
                title: "a small server, far more OS cache: lookups",
                // The data is half as large again as the server, and larger than shared_buffers.
                workload: lookups(100.0),
                instances: 1,
                clients: 8,
                ram_factor: 3.5,
                tier: Tier::Fixed {
                    bytes: u64::from(scaled(1024.0)) * MB,
                },
                ..clones
            },
            Self::Tpch => Setup {
                title: "three clones on one host: TPC-H",
                workload: Workload::Tpch {
                    scale: f64::from(scaled(30.0)) / 100.0,
                    streams: 1,
                },
                clients: 1,
                ram_factor: 1.0,
                ..clones
            },
            Self::Tpcc => Setup {
                title: "a primary and two standbys: TPC-C",
                workload: Workload::Tpcc {
                    warehouses: scaled(5.0),
                },
                topology: Topology::Standbys,
                clients: 2,
                ram_factor: 1.0,
                sides: &[StockQuarter, Mlcache, Limit],
                ..clones
            },
        }
    }
}

/// Writes a value as its flag takes it.
pub fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.pad(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}

impl fmt::Display for SetupName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}
