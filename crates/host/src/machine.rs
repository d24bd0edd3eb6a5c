//! The whole machine's memory.

use std::io;
use std::path::Path;

use crate::{Memory, text};

/// With this `vm.overcommit_memory`, which PostgreSQL's manual advises, allocations fail at `CommitLimit`.
const STRICT_OVERCOMMIT: u64 = 2;

pub fn read(proc: &Path) -> io::Result<Memory> {
    let info = text::read(&proc.join("meminfo"))?;
    let bytes = |name: &str| text::field(&info, name).unwrap_or(0) << 10;
    if text::field(&info, "MemAvailable").is_none() {
        return Err(io::Error::other("/proc/meminfo has no MemAvailable"));
    }
    let unwritten = bytes("Dirty") + bytes("Writeback");
    let available = bytes("MemAvailable").saturating_sub(unwritten);
    let is_strict = text::number(&proc.join("sys/vm/overcommit_memory")) == Some(STRICT_OVERCOMMIT);
    let limit = bytes("CommitLimit");
    Ok(Memory {
        total: bytes("MemTotal"),
        free: bytes("MemFree").min(available),
        available,
        uncommitted: is_strict.then(|| (limit.saturating_sub(bytes("Committed_AS")), limit)),
        swapped: bytes("SwapTotal").saturating_sub(bytes("SwapFree")),
        refaulted: None,
    })
}

/// In the kernel's pages.
pub fn refaults(proc: &Path) -> Option<u64> {
    refaults_in(&text::read(&proc.join("vmstat")).ok()?, "")
}

/// Linux 5.9 renamed the counter.
pub fn refaults_in(statistics: &str, prefix: &str) -> Option<u64> {
    ["workingset_refault_file", "workingset_refault"]
        .iter()
        .find_map(|name| text::field(statistics, &format!("{prefix}{name}")))
}
