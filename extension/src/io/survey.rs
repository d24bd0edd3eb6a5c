//! Learns or forgets a whole file, holding no buffer. Writers go on meanwhile (rule 5).

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use mlcache_page_map::{Entry, FileKey, Inode, RelationFile, Ticket};
use mlcache_protocol::{PAGE_BYTES, Page};
use zerocopy::IntoBytes;

use super::os_cache;
use crate::shared::Shared;

const BLOCKS_PER_READ: u32 = 64;

/// Returns the blocks that were recorded. One that changes during its read is left to its writer.
pub fn survey_file(
    shared: &Shared,
    open: &File,
    name: RelationFile,
    between_reads: impl Fn(),
) -> io::Result<u32> {
    let file = FileKey {
        inode: inode(open)?,
        name,
    };
    let blocks = (open.metadata()?.len() / PAGE_BYTES as u64) as u32;
    let mut pages = vec![Page::ZEROS; blocks.min(BLOCKS_PER_READ) as usize];
    let mut recorded = 0;
    // The kernel's read-ahead can be many megabytes, for which a bypassed OS cache may have no room.
    let (fd, is_bypassed) = (open.as_raw_fd(), os_cache::is_bypassed());
    os_cache::set_random(fd, is_bypassed);
    for first in (0..blocks).step_by(BLOCKS_PER_READ as usize) {
        between_reads();
        let batch = first..blocks.min(first + BLOCKS_PER_READ);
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
        for (ticket, page) in tickets.into_iter().zip(pages) {
            if let Some((ticket, entry)) = ticket.zip(Entry::of(page, name.fork)) {
                recorded += u32::from(shared.map.record(ticket, entry));
            }
        }
    }
    if is_bypassed {
        os_cache::drop_file(fd);
    }
    Ok(recorded)
}

pub fn forget_file(shared: &Shared, open: &File) -> io::Result<()> {
    shared.map.forget(inode(open)?, None);
    Ok(())
}

fn inode(open: &File) -> io::Result<Inode> {
    open.metadata().map(|status| Inode {
        device: status.dev(),
        number: status.ino(),
    })
}
