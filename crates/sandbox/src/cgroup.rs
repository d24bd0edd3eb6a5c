//! What the processes of a container have used, under either version of cgroups.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

const ROOT: &str = "/sys/fs/cgroup";

pub enum Cgroup {
    /// Each controller has a folder of its own.
    V1 {
        memory: PathBuf,
        cpuacct: PathBuf,
        blkio: PathBuf,
    },
    V2(PathBuf),
}

fn read(folder: &Path, file: &str) -> anyhow::Result<String> {
    let path = folder.join(file);
    fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

/// The sum of the numbers that follow `key`, in a file that may have a line for each device.
fn sum_after(key: &str, text: &str) -> u64 {
    let words = Vec::from_iter(text.split([' ', '\n', '=']));
    let pairs = words.windows(2).filter(|pair: &&[&str]| pair[0] == key);
    pairs
        .filter_map(|pair: &[&str]| pair[1].parse::<u64>().ok())
        .sum()
}

impl Cgroup {
    pub fn of(process_id: u32) -> anyhow::Result<Self> {
        let membership = read(Path::new("/proc"), &format!("{process_id}/cgroup"))?;
        Self::parse(&membership).with_context(|| {
            format!(
                "process {process_id} has no cgroup that counts memory, processor time and reads"
            )
        })
    }

    /// Each line is `ID:CONTROLLERS:PATH`, and version 2's names no controller.
    fn parse(membership: &str) -> Option<Self> {
        let folder = |controller: &str| {
            membership.lines().find_map(|line: &str| {
                let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
                let is_wanted = controllers.split(',').any(|name: &str| name == controller);
                is_wanted.then(|| Path::new(ROOT).join(controllers).join(path))
            })
        };
        Some(match folder("memory") {
            Some(memory) => Self::V1 {
                memory,
                cpuacct: folder("cpuacct")?,
                blkio: folder("blkio")?,
            },
            None => Self::V2(folder("")?),
        })
    }

    pub fn processor_time(&self) -> anyhow::Result<Duration> {
        Ok(match self {
            Self::V1 { cpuacct, .. } => {
                Duration::from_nanos(read(cpuacct, "cpuacct.usage")?.trim().parse()?)
            }
            Self::V2(folder) => {
                Duration::from_micros(sum_after("usage_usec", &read(folder, "cpu.stat")?))
            }
        })
    }

    /// What it has read from disks, read-ahead included.
    pub fn read_bytes(&self) -> anyhow::Result<u64> {
        Ok(match self {
            Self::V1 { blkio, .. } => {
                sum_after("Read", &read(blkio, "blkio.throttle.io_service_bytes")?)
            }
            Self::V2(folder) => sum_after("rbytes", &read(folder, "io.stat")?),
        })
    }

    /// All that counts against its limit, the OS cache included.
    pub fn memory_bytes(&self) -> anyhow::Result<u64> {
        let text = match self {
            Self::V1 { memory, .. } => read(memory, "memory.usage_in_bytes")?,
            Self::V2(folder) => read(folder, "memory.current")?,
        };
        Ok(text.trim().parse()?)
    }

    /// The part of its memory that is OS cache, without shared memory.
    pub fn os_cache_bytes(&self) -> anyhow::Result<u64> {
        let (Self::V1 { memory: folder, .. } | Self::V2(folder)) = self;
        let text = read(folder, "memory.stat")?;
        Ok(sum_after("active_file", &text) + sum_after("inactive_file", &text))
    }

    /// How many of its processes the kernel has killed for lack of memory.
    pub fn oom_kills(&self) -> anyhow::Result<u64> {
        let text = match self {
            Self::V1 { memory, .. } => read(memory, "memory.oom_control")?,
            Self::V2(folder) => read(folder, "memory.events")?,
        };
        Ok(sum_after("oom_kill", &text))
    }
}

/// The list of the processes whose reads are limited as this program's are. Only version 1 has one
/// apart from the limit on memory.
fn own_blkio_members() -> Option<PathBuf> {
    match Cgroup::of(std::process::id()).ok()? {
        Cgroup::V1 { blkio, .. } => Some(blkio.join("cgroup.procs")),
        Cgroup::V2(_) => None,
    }
}

/// Whether [`lift_throttle`] works here. It needs root, and version 1 of cgroups.
pub fn can_lift_throttle() -> bool {
    own_blkio_members().is_some_and(|list: PathBuf| File::options().write(true).open(list).is_ok())
}

/// Lets a process of a sandbox's container read at the disk's own speed. Its memory and its
/// processor time still count as the container's.
pub fn lift_throttle(process_id: u32) -> anyhow::Result<()> {
    let list = own_blkio_members().context("only version 1 of cgroups can exempt one process")?;
    fs::write(&list, process_id.to_string())
        .with_context(|| format!("cannot write to {}", list.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_of_cgroups_are_read() {
        let v1 =
            Cgroup::parse("7:blkio:/docker/a\n4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/\n");
        let expected = Path::new("/sys/fs/cgroup/cpu,cpuacct/docker/a");
        assert!(matches!(v1, Some(Cgroup::V1 { cpuacct, .. }) if cpuacct == expected));
        assert_eq!(
            sum_after("Read", "8:0 Read 5\n8:0 Write 1\n8:16 Read 2\nTotal 8\n"),
            7
        );

        let v2 = Cgroup::parse("0::/system.slice/docker-a.scope\n");
        let expected = Path::new("/sys/fs/cgroup/system.slice/docker-a.scope");
        assert!(matches!(v2, Some(Cgroup::V2(folder)) if folder == expected));
        assert_eq!(
            sum_after("rbytes", "8:0 rbytes=5 wbytes=1\n8:16 rbytes=2 wbytes=9\n"),
            7
        );
        assert_eq!(
            sum_after("oom_kill", "oom 3\noom_kill 2\noom_group_kill 9\n"),
            2
        );
    }
}
