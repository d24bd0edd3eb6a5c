//! The levels under the server's memory: a disk, and a Redis Cluster. Whatever goes wrong with one is a miss.

mod admission;
mod disk;
mod gate;
mod overflow;
mod space;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::join_all;
use mlcache_config::{Size, parse_duration};
use mlcache_daemon::WrongFlags;
use mlcache_protocol::{LowerStatus, Page, PageRequest};
use tokio::runtime::Runtime;

pub use self::admission::{Admission, Destination};
use self::disk::Disk;
use self::overflow::Overflow;

#[derive(Clone, PartialEq, clap::Args)]
#[command(next_help_heading = "Levels under the memory")]
pub struct LowerFlags {
    /// Keep more pages in this folder, on an SSD. They outlast a restart
    #[arg(long, value_name = "PATH")]
    disk: Option<PathBuf>,
    /// How much of that disk to use, such as 200GB
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    disk_size: Option<Size>,
    /// Keep the rest in this Redis or Valkey Cluster, as in redis://HOST:PORT. Name several nodes with commas
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    overflow: Vec<String>,
    /// How long a read of either may take before it counts as a miss
    #[arg(long, value_name = "TIME", default_value = "20ms", allow_hyphen_values = true, value_parser = parse_duration)]
    lower_timeout: Duration,
}

/// Whose page it is. Tenants share the levels, and none of each other's pages.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub tenant: &'a str,
    pub page: &'a PageRequest,
}

pub struct Lower {
    disk: Option<Disk>,
    overflow: Option<Overflow>,
    /// Their work stays off the threads that serve hits from memory. It lasts as long as the process.
    pub runtime: &'static Runtime,
}

impl Lower {
    /// `None` if the flags ask for neither.
    pub async fn open(flags: &LowerFlags, is_insecure: bool) -> anyhow::Result<Option<Arc<Self>>> {
        const MOST_DISK_CALLS: usize = 64;
        let disk = match (flags.disk.clone(), flags.disk_size) {
            (None, None) if flags.overflow.is_empty() => return Ok(None),
            (Some(_), None) | (None, Some(_)) => {
                bail!(WrongFlags::new("--disk and --disk-size go together"))
            }
            (folder, size) => folder.zip(size),
        };
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder
            .thread_name("lower")
            .max_blocking_threads(MOST_DISK_CALLS)
            .enable_all();
        let runtime: &'static Runtime = Box::leak(Box::new(builder.build()?));
        let (urls, timeout) = (flags.overflow.clone(), flags.lower_timeout);
        let opening = async move {
            let overflow = match &urls[..] {
                [] => None,
                urls => Some(
                    Overflow::open(urls, timeout, is_insecure)
                        .await
                        .context("--overflow")?,
                ),
            };
            let disk = match disk {
                Some((folder, size)) => Disk::open(&folder, size, timeout)
                    .await
                    .with_context(|| format!("--disk {}", folder.display()))?,
                None => None,
            };
            Ok(Some(Arc::new(Self {
                disk,
                overflow,
                runtime,
            })))
        };
        runtime.spawn(opening).await?
    }

    /// About how many pages the disk has room for.
    pub fn disk_blocks(&self) -> u64 {
        self.disk.as_ref().map_or(0, Disk::capacity)
    }

    pub fn has_overflow(&self) -> bool {
        self.overflow.is_some()
    }

    /// If not, there is no need to wait for [`Self::get`].
    pub fn may_have(&self, key: Key<'_>) -> bool {
        self.disk_of(key).is_some() || self.overflow.as_ref().is_some_and(Overflow::is_open)
    }

    fn disk_of(&self, key: Key<'_>) -> Option<&Disk> {
        self.disk.as_ref().filter(|disk| disk.may_have(key))
    }

    /// For each key its page, with the right digest. It takes `--lower-timeout` at most.
    pub async fn get(&self, keys: &[Key<'_>]) -> Vec<Option<Box<Page>>> {
        let is_together = |a: &Key<'_>, b: &Key<'_>| {
            a.page.name.extent() == b.page.name.extent()
                && self.disk_of(*a).is_none()
                && self.disk_of(*b).is_none()
        };
        let groups = keys.chunk_by(is_together).map(|keys| self.get_group(keys));
        join_all(Vec::from_iter(groups)).await.concat()
    }

    async fn get_group(&self, keys: &[Key<'_>]) -> Vec<Option<Box<Page>>> {
        let mut pages = match (self.disk_of(keys[0]), &self.overflow) {
            (Some(disk), _) => vec![disk.get(keys[0]).await],
            (None, Some(overflow)) => overflow.get(keys).await,
            (None, None) => Vec::new(),
        };
        pages.resize(keys.len(), None);
        pages
    }

    /// It never waits, and drops the page if the level is behind.
    pub fn put(&self, destination: Destination, key: Key<'_>, page: &Page) {
        let _within = self.runtime.enter();
        match (destination, &self.disk, &self.overflow) {
            (Destination::Disk, Some(disk), _) => disk.put(key, page),
            (Destination::Overflow, _, Some(overflow)) => overflow.put(key, page),
            _ => {}
        }
    }

    pub fn status(&self) -> Vec<LowerStatus> {
        let gates = [
            self.disk.as_ref().map(|disk| &disk.gate),
            self.overflow.as_ref().map(|overflow| &overflow.gate),
        ];
        gates
            .into_iter()
            .flatten()
            .map(|gate| gate.status())
            .collect()
    }

    /// Writes what is still on its way to the disk.
    pub async fn close(&self) {
        if let Some(disk) = &self.disk {
            disk.close().await;
        }
    }
}
