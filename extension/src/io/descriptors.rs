//! What each of this process's descriptors was opened on. Knowing nothing is always safe: a read
//! passes through, and a write asks the kernel for its inode and drops all that file's entries.

use std::cell::Cell;
use std::ffi::c_int;

use mlcache_page_map::{FileKey, Inode};

use crate::postgres::ProcessLocal;

/// `max_files_per_process` is 1000 by default. The part of the table that is unused costs nothing.
const MAX_DESCRIPTORS: usize = 65_536;

#[derive(Clone, Copy)]
#[repr(u8)]
enum State {
    /// First, so that an empty table is all zeros.
    Unknown,
    Bound(Binding, Run),
}

#[derive(Clone, Copy)]
pub enum Binding {
    /// The storage manager's.
    Relation(FileKey),
    Other(Inode),
}

/// Reads of ascending blocks.
#[derive(Clone, Copy, Default)]
struct Run {
    last_block: u32,
    length: u32,
}

static TABLE: ProcessLocal<[Cell<State>; MAX_DESCRIPTORS]> =
    ProcessLocal::new([const { Cell::new(State::Unknown) }; MAX_DESCRIPTORS]);

fn cell(fd: c_int) -> Option<&'static Cell<State>> {
    TABLE.get(usize::try_from(fd).ok()?)
}

pub fn bind(fd: c_int, binding: Option<Binding>) {
    if let Some(cell) = cell(fd) {
        cell.set(binding.map_or(State::Unknown, |to| State::Bound(to, Run::default())));
    }
}

pub fn binding(fd: c_int) -> Option<Binding> {
    match cell(fd)?.get() {
        State::Bound(binding, _) => Some(binding),
        State::Unknown => None,
    }
}

pub fn relation(fd: c_int) -> Option<FileKey> {
    match binding(fd)? {
        Binding::Relation(file) => Some(file),
        Binding::Other(_) => None,
    }
}

/// Notes a read, and returns how many in a row have each been just past the one before.
pub fn run_length(fd: c_int, block: u32) -> u32 {
    // A scan skips the blocks that are in `shared_buffers`.
    const LONGEST_STEP: u32 = 32;
    let Some((cell, State::Bound(binding, run))) = cell(fd).map(|cell| (cell, cell.get())) else {
        return 0;
    };
    let length = match block.wrapping_sub(run.last_block) {
        1..=LONGEST_STEP => run.length.saturating_add(1),
        _ => 0,
    };
    let last_block = block;
    cell.set(State::Bound(binding, Run { last_block, length }));
    length
}
