//! PostgreSQL 18 with `io_method = io_uring` hands its reads to the kernel, where no hook sees them.
//!
//! Before it submits a read, it asks its I/O method whether the read must be synchronous. We answer
//! in the method's place. A read that the tier may serve or wants is then made by the backend with
//! `preadv`, and so passes through [`super::call`]. Every other read stays asynchronous. Writes
//! are synchronous under every method, so the page map is right whatever the answer is (rule 10).

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use libc::iovec;
use mlcache_protocol::{Fork, PAGE_BYTES, Page, Part};
use pgrx::prelude::*;

use super::buffers::Buffer;
use super::dormant::{Dormancy, dormancy, note_wait};
use super::offers::{demote, sending};
use super::{Location, descriptors};
use crate::postgres::{ProcessLocal, array, setting};
use crate::shared::{self, Shared};
use crate::{plans, settings};

/// A `PgAioHandle`.
type Handle = *mut c_void;
type Question = unsafe extern "C-unwind" fn(Handle) -> bool;

/// `IoMethodOps`, of `storage/aio_internal.h`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Method {
    wait_on_fd_before_close: bool,
    initialization: [*const c_void; 3],
    needs_synchronous_execution: Option<Question>,
    submission: [*const c_void; 2],
}

/// `PgAioOpData`, for a read.
#[repr(C)]
struct Operation {
    fd: c_int,
    iov_length: u16,
    offset: u64,
}

const PGAIO_OP_READV: c_int = 1;
const READS_BETWEEN_LOOKS: u32 = 32;

// Declared here, since pgrx's guard must not run in the middle of an I/O. None raises an error.
unsafe extern "C" {
    static mut pgaio_method_ops: *const Method;
    fn pgaio_io_get_op(handle: Handle) -> c_int;
    fn pgaio_io_get_op_data(handle: Handle) -> *const Operation;
    fn pgaio_io_get_iovec_length(handle: Handle, parts: *mut *mut iovec) -> c_int;
}

static OWN_ANSWER: ProcessLocal<Cell<Option<Question>>> = ProcessLocal::new(Cell::new(None));
static UNSEEN_READS: ProcessLocal<Cell<u32>> = ProcessLocal::new(Cell::new(0));

/// Call it in the postmaster. `io_method` cannot change while that runs.
pub fn install() {
    if setting(c"io_method").as_deref() != Some("io_uring") {
        return;
    }
    // SAFETY: the postmaster has one thread. The method is copied only if it has the known size.
    unsafe {
        if symbol_bytes(pgaio_method_ops.cast()) != Some(size_of::<Method>()) {
            return warning!(
                "mlcache: this PostgreSQL's io_uring method is unlike the one that mlcache knows, so \
                 scans neither use nor fill the tier; set io_method = worker to include them"
            );
        }
        let mut method = *pgaio_method_ops;
        OWN_ANSWER.set((method.needs_synchronous_execution).replace(needs_synchronous_execution));
        pgaio_method_ops = Box::leak(Box::new(method));
    }
}

/// The size of the exported object at this address.
fn symbol_bytes(address: *const c_void) -> Option<usize> {
    const RTLD_DL_SYMENT: c_int = 1;
    let (mut found, mut symbol) = (std::mem::MaybeUninit::uninit(), null_mut());
    // SAFETY: it fills in both, and the symbol is then null or in the executable's table.
    unsafe {
        libc::dladdr1(address, found.as_mut_ptr(), &mut symbol, RTLD_DL_SYMENT);
        Some(symbol.cast::<libc::Elf64_Sym>().as_ref()?.st_size as usize)
    }
}

/// While it is false, every read stays asynchronous.
fn is_tier_in_use(shared: &Shared) -> bool {
    shared.link.is_up() && settings::is_enabled() && dormancy(shared).is_none()
}

/// Rule 7 applies here too.
unsafe extern "C-unwind" fn needs_synchronous_execution(handle: Handle) -> bool {
    // SAFETY: PostgreSQL has staged the I/O, and has not submitted it.
    unsafe {
        if OWN_ANSWER
            .get()
            .is_some_and(|answer: Question| answer(handle))
        {
            return true;
        }
        shared::get().is_some_and(|shared: &Shared| {
            let is_ours = is_tier_in_use(shared) && is_for_hook(shared, handle).unwrap_or(false);
            if !is_ours {
                note_unseen_read(shared);
            }
            is_ours
        })
    }
}

/// An instance whose scans read the volume must not pass for one whose data is all in RAM. No hook
/// times these reads, so now and then the kernel is asked what they have cost.
fn note_unseen_read(shared: &Shared) {
    let reads = UNSEEN_READS.replace(UNSEEN_READS.get().wrapping_add(1));
    if reads.is_multiple_of(READS_BETWEEN_LOOKS) && dormancy(shared) != Some(Dormancy::Unused) {
        note_wait(shared);
    }
}

/// `None` unless the I/O reads a relation file.
///
/// # Safety
///
/// This process has staged the I/O, and has not submitted it.
unsafe fn is_for_hook(shared: &Shared, handle: Handle) -> Option<bool> {
    // SAFETY: the caller's promise. A read has this data, and that many parts.
    let (operation, parts) = unsafe {
        (pgaio_io_get_op(handle) == PGAIO_OP_READV).then_some(())?;
        let mut first = null_mut();
        let length = pgaio_io_get_iovec_length(handle, &mut first);
        (&*pgaio_io_get_op_data(handle), array(first, length))
    };
    let file = descriptors::relation(operation.fd)?;
    let first = Location::of(file, operation.offset.try_into().ok()?, PAGE_BYTES)?;
    let pages = parts.iter().flat_map(|part: &iovec| {
        let first = part.iov_base.cast::<Page>();
        (0..part.iov_len / PAGE_BYTES).map(move |page: usize| first.wrapping_add(page))
    });
    if concerns_tier(shared, first, pages.clone().count() as u32) {
        return Some(true);
    }
    // The kernel is about to overwrite the pages that PostgreSQL has evicted.
    for page in pages {
        // SAFETY: the buffer is pinned and not valid, and its I/O is this process's to start.
        unsafe {
            if let Some(victim) = Buffer::at(shared, page.cast())?.replace(None) {
                demote(shared, &victim, &*page);
            }
        }
    }
    Some(false)
}

/// Whether the tier wants these blocks, now or when they are evicted, or may have any of them.
fn concerns_tier(shared: &Shared, first: Location, blocks: u32) -> bool {
    let name = first.file.name;
    let relation = shared.relations.find_or_add(name.relation);
    let part = match name.fork {
        Fork::Main => Part::Main,
        _ => Part::Maps,
    };
    let wants = sending(shared, relation, part).wants;
    // What no plan reads in a stream is a sweep, such as VACUUM.
    let is_wanted = match plans::scans_through_ring(name.relation) {
        Some(false) => wants.reads || wants.demotes,
        Some(true) | None => wants.scans,
    };
    let is_absent = relation.is_some_and(|relation| relation.range(part).is_absent());
    let mut blocks = first.block..first.block.saturating_add(blocks);
    is_wanted
        || !is_absent && blocks.any(|block: u32| shared.map.lookup(&first.file, block).is_some())
}
