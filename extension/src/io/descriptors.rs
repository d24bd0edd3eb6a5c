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
    Bound {
        binding: Binding,
        run: Run,
        /// We have told the kernel not to read ahead.
        is_random: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Binding {
    /// The storage manager's.
    Relation(FileKey),
    Other(Inode),
}

/// Reads of ascending blocks.
#[derive(Clone, Copy, Default)]
pub struct Run {
    last_block: u32,
    /// How many in a row have each been a little past the one before.
    pub length: u32,
    /// The same, but each gap halves it.
    pub dense: u32,
}

static TABLE: ProcessLocal<[Cell<State>; MAX_DESCRIPTORS]> =
    ProcessLocal::new([const { Cell::new(State::Unknown) }; MAX_DESCRIPTORS]);

fn cell(fd: c_int) -> Option<&'static Cell<State>> {
    TABLE.get(usize::try_from(fd).ok()?)
}

pub fn bind(fd: c_int, binding: Option<Binding>) {
    if let Some(cell) = cell(fd) {
        cell.set(binding.map_or(State::Unknown, |binding| State::Bound {
            binding,
            run: Run::default(),
            is_random: false,
        }));
    }
}

pub fn binding(fd: c_int) -> Option<Binding> {
    match cell(fd)?.get() {
        State::Bound { binding, .. } => Some(binding),
        State::Unknown => None,
    }
}

pub fn relation(fd: c_int) -> Option<FileKey> {
    match binding(fd)? {
        Binding::Relation(file) => Some(file),
        Binding::Other(_) => None,
    }
}

/// Notes a read, and returns the run that it ends.
pub fn note_read(fd: c_int, block: u32) -> Run {
    // A scan skips the blocks that are in `shared_buffers`.
    const LONGEST_STEP: u32 = 32;
    const LONGEST_DENSE_STEP: u32 = 2;
    const DENSEST: u32 = 128;
    let Some((
        cell,
        State::Bound {
            binding,
            run,
            is_random,
        },
    )) = cell(fd).map(|cell| (cell, cell.get()))
    else {
        return Run::default();
    };
    let (length, dense) = match block.wrapping_sub(run.last_block) {
        0 => (0, 0),
        1..=LONGEST_DENSE_STEP => (run.length.saturating_add(1), DENSEST.min(run.dense + 1)),
        step if step <= LONGEST_STEP => (run.length.saturating_add(1), run.dense / 2),
        _ => (0, 0),
    };
    let run = Run {
        last_block: block,
        length,
        dense,
    };
    cell.set(State::Bound {
        binding,
        run,
        is_random,
    });
    run
}

/// Returns whether that is a change.
pub fn set_random(fd: c_int, is_random: bool) -> bool {
    let Some((
        cell,
        State::Bound {
            binding,
            run,
            is_random: was_random,
        },
    )) = cell(fd).map(|cell| (cell, cell.get()))
    else {
        return false;
    };
    cell.set(State::Bound {
        binding,
        run,
        is_random,
    });
    is_random != was_random
}
