//! Learns or forgets a whole file, holding no buffer. Writers go on meanwhile (rule 5).

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use mlcache_page_map::{Admission, Entry, FileKey, Inode, RelationFile, Ticket};
use mlcache_protocol::{PAGE_BYTES, Page};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use zerocopy::IntoBytes;

use super::{Aligned, os_cache};
use crate::shared::Shared;

const BLOCKS_PER_READ: u32 = 64;

const BLOCKS_SAMPLED: u32 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Learn {
    All,
    /// Skips the stretches that the map knows, and displaces no entry that is in use.
    Unknown,
}

/// Returns the blocks that were recorded. One that changes during its read is left to its writer.
/// `before_read` is told the blocks of each read.
pub fn survey_file(
    shared: &Shared,
    open: &File,
    name: RelationFile,
    learn: Learn,
    mut before_read: impl FnMut(u32) -> ControlFlow<()>,
) -> io::Result<u32> {
    let (file, blocks) = describe(&open.metadata()?, name);
    // Beside direct writes, the OS cache may be stale.
    if os_cache::is_direct() {
        fcntl(open, FcntlArg::F_SETFL(OFlag::O_DIRECT))?;
    }
    let mut pages = vec![Aligned(Page::ZEROS); blocks.min(BLOCKS_PER_READ) as usize];
    let mut recorded = 0;
    let admission = match learn {
        Learn::All => Admission::Always,
        Learn::Unknown => Admission::OverIdle,
    };
    // The kernel's read-ahead can be many megabytes, for which a bypassed OS cache may have no room.
    let (fd, is_bypassed) = (open.as_raw_fd(), os_cache::is_bypassed());
    os_cache::set_random(fd, is_bypassed);
    for first in (0..blocks).step_by(BLOCKS_PER_READ as usize) {
        let batch = first..blocks.min(first + BLOCKS_PER_READ);
        let is_known = |block: u32| shared.map.lookup(&file, block).is_some();
        if learn == Learn::Unknown && batch.clone().all(is_known) {
            continue;
        }
        if before_read(batch.len() as u32).is_break() {
            break;
        }
        let pages = &mut pages[..batch.len()];
        if is_bypassed {
            os_cache::prefetch(fd, first..batch.end + BLOCKS_PER_READ);
        }
        let tickets: Vec<Option<Ticket>> =
            batch.clone().map(|n| shared.map.ticket(&file, n)).collect();
        match open.read_exact_at(pages.as_mut_bytes(), u64::from(first) * PAGE_BYTES as u64) {
            // A standby replays a truncation whatever locks its queries hold.
            Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => break,
            outcome => outcome?,
        }
        if is_bypassed {
            os_cache::drop_blocks(fd, batch);
        }
        for (ticket, Aligned(page)) in tickets.into_iter().zip(pages) {
            if let Some((ticket, entry)) = ticket.zip(Entry::of(page, name.fork)) {
                recorded += u32::from(shared.map.record_as(ticket, entry, admission));
            }
        }
    }
    if is_bypassed {
        os_cache::drop_file(fd);
    }
    Ok(recorded)
}

pub fn forget_file(shared: &Shared, open: &File) -> io::Result<()> {
    shared.map.forget(Inode::of(&open.metadata()?), None);
    Ok(())
}

/// About how many of a file's blocks the map knows.
pub fn known_blocks(shared: &Shared, status: &Metadata, name: RelationFile) -> u64 {
    let (file, blocks) = describe(status, name);
    let step = blocks.div_ceil(BLOCKS_SAMPLED).max(1) as usize;
    let known = (0..blocks)
        .step_by(step)
        .filter_map(|block| shared.map.lookup(&file, block));
    (known.count() * step) as u64
}

/// The file, and its blocks.
fn describe(status: &Metadata, name: RelationFile) -> (FileKey, u32) {
    let inode = Inode::of(status);
    (
        FileKey { inode, name },
        (status.len() / PAGE_BYTES as u64) as u32,
    )
}
