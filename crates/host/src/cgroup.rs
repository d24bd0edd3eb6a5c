//! The control groups that can limit this process's memory.

use std::path::{Path, PathBuf};

use crate::{Memory, machine, text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

pub struct Group {
    folder: PathBuf,
    version: Version,
}

/// The process's own group is first. A machine may mount both versions, and then v1 has the memory controller.
pub fn find(root: &Path) -> Vec<Group> {
    let read = |name: &str| text::read(&root.join("proc/self").join(name)).unwrap_or_default();
    let (memberships, mounts) = (read("cgroup"), read("mountinfo"));
    let groups = |version: Version| {
        let path = Path::new(own_path(&memberships, version)?);
        let (inside, top) = mounts.lines().find_map(|line| {
            let (mounted, at) = mount(line, version)?;
            Some((
                path.strip_prefix(mounted).ok()?,
                root.join(at.strip_prefix('/')?),
            ))
        })?;
        let group = |part: &Path| Group {
            folder: top.join(part),
            version,
        };
        Some(inside.ancestors().map(group).collect())
    };
    groups(Version::One)
        .or_else(|| groups(Version::Two))
        .unwrap_or_default()
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

fn own_path(memberships: &str, version: Version) -> Option<&str> {
    memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_it = match version {
            Version::One => names_memory(controllers),
            Version::Two => controllers.is_empty(),
        };
        is_it.then_some(path)
    })
}

/// The group that a line of `mountinfo` mounts, and where. A container sees only its own part of the tree.
fn mount(line: &str, version: Version) -> Option<(&str, &str)> {
    let (place, system) = line.split_once(" - ")?;
    let (mut place, mut system) = (place.split(' '), system.split(' '));
    let is_it = match (version, system.next()?) {
        (Version::One, "cgroup") => names_memory(system.nth(1)?),
        (Version::Two, "cgroup2") => true,
        _ => false,
    };
    is_it.then_some((place.nth(3)?, place.next()?))
}

impl Group {
    /// `None` unless it has a limit under the machine's memory.
    pub fn read(&self, machine_bytes: u64, page_bytes: u64) -> Option<Memory> {
        let number = |name: &str| text::number(&self.folder.join(name));
        let (limits, usage, prefix, unwritten): (&[&str], _, _, _) = match self.version {
            Version::One => (
                &["memory.limit_in_bytes"],
                "memory.usage_in_bytes",
                "total_",
                ["dirty", "writeback"],
            ),
            Version::Two => (
                &["memory.max", "memory.high"],
                "memory.current",
                "",
                ["file_dirty", "file_writeback"],
            ),
        };
        let total = limits.iter().filter_map(|name| number(name)).min();
        let total = total.filter(|&total| total < machine_bytes)?;
        let free = total.saturating_sub(number(usage)?);
        let statistics = text::read(&self.folder.join("memory.stat")).ok()?;
        let bytes = |name: &str| text::field(&statistics, &format!("{prefix}{name}")).unwrap_or(0);
        let reclaimable = bytes("active_file") + bytes("inactive_file") + bytes("slab_reclaimable");
        let clean = reclaimable.saturating_sub(unwritten.into_iter().map(bytes).sum());
        Some(Memory {
            total,
            free,
            available: total.min(free + clean),
            uncommitted: None,
            swapped: match self.version {
                Version::One => bytes("swap"),
                Version::Two => number("memory.swap.current").unwrap_or(0),
            },
            refaulted: machine::refaults_in(&statistics, prefix).map(|pages| pages * page_bytes),
        })
    }
}
