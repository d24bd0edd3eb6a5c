//! What processes use, as `/proc` tells.

use std::fs;
use std::time::Duration;

use anyhow::Context;

/// The number after `name` in one of a process's files.
fn field(pid: u32, file: &str, name: &str) -> anyhow::Result<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let number = line.and_then(|line| line.split_whitespace().next());
    Ok(number
        .with_context(|| format!("no {name} in /proc/{pid}/{file}"))?
        .parse()?)
}

/// Whether each thread that is left of it is in one of these states, as `ps` names them.
pub fn is_all_in_state(pid: u32, states: &[char]) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten();
    let mut stats =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("stat")).ok());
    stats.all(|stat| {
        stat.rsplit_once(") ")
            .is_none_or(|(_, rest)| rest.starts_with(states))
    })
}

pub fn children(pid: u32) -> anyhow::Result<impl Iterator<Item = u32>> {
    let all =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(all.filter(move |&other| field(other, "status", "PPid:").ok() == Some(pid.into())))
}

/// Over a process and its children, of which any may end meanwhile.
fn sum_over_family(pid: u32, each: impl Fn(u32) -> anyhow::Result<u64>) -> anyhow::Result<u64> {
    Ok(each(pid)?
        + children(pid)?
            .filter_map(|child| each(child).ok())
            .sum::<u64>())
}

/// Of its first thread.
pub fn processor_time(pid: u32) -> anyhow::Result<Duration> {
    field(pid, "schedstat", "").map(Duration::from_nanos)
}

pub fn resident_bytes(pid: u32) -> anyhow::Result<u64> {
    Ok(field(pid, "status", "VmRSS:")? << 10)
}

/// The memory of a process and its children, with their page tables and without mapped files.
/// What they share counts once.
pub fn family_memory_bytes(pid: u32) -> anyhow::Result<u64> {
    sum_over_family(pid, |pid| {
        let own = |name: &str| field(pid, "smaps_rollup", name);
        Ok((own("Pss_Anon:")? + own("Pss_Shmem:")? + field(pid, "status", "VmPTE:")?) << 10)
    })
}

/// What a process and its children, past and present, have caused disks to read.
pub fn family_disk_bytes(pid: u32) -> anyhow::Result<u64> {
    sum_over_family(pid, |pid| field(pid, "io", "read_bytes:"))
}
