//! Reads how much memory is left to this process, from `/proc` and from its control groups (v1 or v2).
//!
//! The server sizes itself by these figures, and the extension uses them to judge whether its data fits in the
//! OS cache. General libraries lack the dirty pages and the refaults, which both decisions need.

#![forbid(unsafe_code)]

mod cgroup;
mod machine;
mod text;

use std::io;
use std::path::{Path, PathBuf};

use crate::cgroup::Group;

/// The state of the tightest limit on this process: the machine's memory, or a control group's. All are bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    pub total: u64,
    /// Nothing uses this much, not even the OS cache.
    pub free: u64,
    /// This much could be taken at once. It is what is free, and the OS cache's clean pages.
    pub available: u64,
    /// With strict overcommit, allocations fail at a limit. This is how much is left under it, and the limit itself.
    pub uncommitted: Option<(u64, u64)>,
    /// This much has been moved to swap.
    pub swapped: u64,
    /// A running total of what the OS cache evicted and then had to read again. Old kernels do not count it.
    pub refaulted: Option<u64>,
}

/// Knows where the figures are. A limit that changes shows in the next reading.
pub struct Gauge {
    proc: PathBuf,
    /// This process's group and those above it, as far as they are visible.
    groups: Vec<Group>,
    page_bytes: u64,
}

impl Gauge {
    pub fn of_this_process() -> Self {
        Self::under(Path::new("/"))
    }

    /// Takes `/proc` and `/sys` from this folder.
    pub fn under(root: &Path) -> Self {
        const USUAL_PAGE_BYTES: u64 = 4096;
        let page_bytes = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
        Self {
            proc: root.join("proc"),
            groups: cgroup::find(root),
            page_bytes: (page_bytes.ok().flatten()).map_or(USUAL_PAGE_BYTES, |bytes| bytes as u64),
        }
    }

    /// The bytes that ZFS would give up. Its cache is apart from the kernel's, and does not count as available.
    pub fn zfs_cache_bytes(&self) -> u64 {
        let statistics = text::read(&self.proc.join("spl/kstat/zfs/arcstats")).unwrap_or_default();
        let bytes = |name: &str| {
            let line = statistics
                .lines()
                .find(|line| line.split(' ').next() == Some(name))?;
            line.split_whitespace().last()?.parse::<u64>().ok()
        };
        bytes("size")
            .unwrap_or(0)
            .saturating_sub(bytes("c_min").unwrap_or(0))
    }

    /// Fails only if `/proc/meminfo` cannot be read.
    pub fn read(&self) -> io::Result<Memory> {
        let machine = machine::read(&self.proc)?;
        let groups = self.groups.iter();
        let limited = groups.filter_map(|group| group.read(machine.total, self.page_bytes));
        Ok(match limited.reduce(Memory::tighter) {
            Some(group) => group.tighter(machine),
            None => Memory {
                refaulted: machine::refaults(&self.proc).map(|pages| pages * self.page_bytes),
                ..machine
            },
        })
    }
}

impl Memory {
    /// The running totals stay those of the smaller limit, so that they do not jump between readings.
    fn tighter(self, other: Self) -> Self {
        let smaller = if other.total < self.total {
            other
        } else {
            self
        };
        Self {
            free: self.free.min(other.free),
            available: self.available.min(other.available),
            uncommitted: self.uncommitted.or(other.uncommitted),
            ..smaller
        }
    }
}
