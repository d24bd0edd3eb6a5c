//! Everything but a page write that can change a file: rule 3.

use std::ffi::{CStr, c_int};
use std::ops::Range;
use std::os::fd::BorrowedFd;

use libc::{O_ACCMODE, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, off_t};
use mlcache_page_map::{FileKey, Inode, RelationFile};
use mlcache_protocol::{Fork, PAGE_BYTES};
use nix::sys::stat::{self, FileStat};

use super::Outcome;
use super::descriptors::{self, Binding};
use crate::shared::Shared;

type Real<'a> = &'a dyn Fn() -> Outcome;

pub fn opened(shared: &Shared, fd: c_int, path: &CStr, flags: c_int) {
    descriptors::bind(fd, None);
    if flags & (O_ACCMODE | O_TRUNC) == O_RDONLY {
        return;
    }
    let Some(status) = status(fd) else {
        return shared.map.forget_all();
    };
    let inode = inode(&status);
    let name = RelationFile::parse(path.to_bytes()).filter(|_| flags & O_ACCMODE == O_RDWR);
    // Any other file is new, or may be about to be filled with `write`, which has no hook.
    let reopened = name.is_some() && flags & (O_EXCL | O_TRUNC) == 0 && status.st_size > 0;
    if !reopened {
        shared.map.forget(inode, None);
    }
    let relation = name.map(|name| Binding::Relation(FileKey { inode, name }));
    descriptors::bind(fd, relation.or(Some(Binding::Other(inode))));
}

/// Runs a call that may change some bytes of an open file, or with `None` any of them.
pub fn change(shared: &Shared, fd: c_int, bytes: Option<Range<off_t>>, real: Real<'_>) -> Outcome {
    let (inode, blocks) = match descriptors::binding(fd) {
        Some(Binding::Relation(file)) => (Some(file.inode), bytes.and_then(blocks)),
        Some(Binding::Other(inode)) => (Some(inode), None),
        None => (status(fd).as_ref().map(inode), None),
    };
    match inode {
        Some(inode) => shared.map.change(inode, blocks, real),
        None => real().inspect(|_| shared.map.forget_all()),
    }
}

/// When VACUUM cuts off a table's end, the rest keeps its entries.
pub fn cut(shared: &Shared, fd: c_int, length: off_t, real: Real<'_>) -> Outcome {
    let size = status(fd).map(|status| status.st_size);
    let lost = size.filter(|_| length > 0).map(|size| length..size);
    change(shared, fd, lost, real)
}

pub fn truncate(shared: &Shared, path: &CStr, real: Real<'_>) -> Outcome {
    match stat::stat(path) {
        Ok(status) => shared.map.change(inode(&status), None, real),
        Err(_) => real().inspect(|_| shared.map.forget_all()),
    }
    .inspect(|_| remove_relation(shared, path))
}

/// Runs a call that takes a name away from its file. If the file cannot be identified, its entries
/// stay until its inode is used again, which is an open that drops them.
pub fn unlink(shared: &Shared, path: &CStr, real: Real<'_>) -> Outcome {
    match stat::lstat(path) {
        Ok(status) => shared.map.change(inode(&status), None, real),
        Err(_) => real(),
    }
    .inspect(|_| remove_relation(shared, path))
}

fn remove_relation(shared: &Shared, path: &CStr) {
    if let Some(file) = RelationFile::parse(path.to_bytes())
        && (file.fork, file.segment) == (Fork::Main, 0)
    {
        shared.relations.remove(file.relation);
    }
}

/// `None`, which stands for all blocks, if the bytes are out of range.
fn blocks(bytes: Range<off_t>) -> Option<Range<u32>> {
    let [start, end] = [bytes.start, bytes.end].map(|at| usize::try_from(at).ok());
    let (first, end) = (start? / PAGE_BYTES, end?.div_ceil(PAGE_BYTES));
    Some(first.try_into().ok()?..end.try_into().ok()?)
}

fn status(fd: c_int) -> Option<FileStat> {
    // SAFETY: it is not -1, and is borrowed for this call only. If it is closed, the call fails.
    (fd >= 0).then(|| stat::fstat(unsafe { BorrowedFd::borrow_raw(fd) }).ok())?
}

fn inode(status: &FileStat) -> Inode {
    Inode {
        device: status.st_dev,
        number: status.st_ino,
    }
}
