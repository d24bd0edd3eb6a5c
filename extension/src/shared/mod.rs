//! What the processes of one instance share. It is part of PostgreSQL's main shared memory, so a
//! crash, which discards that, also empties the page map.

mod choices;
mod frames;
mod ledgers;
mod link;
mod modes;
mod outages;
mod pace;
mod relations;
mod tracing;

use std::alloc::Layout;
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use mlcache_outbox::{Cursors, Outbox, Slot};
use mlcache_page_map::{BlockBucket, BlockExtent, FileBucket, Header, Memory, PageMap};
use mlcache_protocol::{Counters, ReadItem, StoreItem, TraceItem, WriteItem};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::prelude::*;
use zerocopy::FromZeros;

use self::choices::Published;
pub use self::frames::{Elsewhere, Frame, Resident};
pub use self::ledgers::{Ledger, Ledgers};
pub use self::link::{Alarm, Epoch, Link};
pub use self::modes::{Modes, OsCacheRole, Warming};
use self::outages::Outages;
use self::pace::Pace;
pub use self::relations::{RangeState, RelationState, Relations, Sending};
use self::tracing::{QUEUED_EVENTS, Tracing};
use crate::identity::Identity;
use crate::postgres::{ProcessLocal, shared_buffers};
use crate::{restart, settings};

const WRITE_NOTICES: usize = 16_384;
const READ_NOTES: usize = 8192;
/// This many are as good a reason to wake the worker as one page.
const NOTES_PER_PAGE: usize = 16;

#[derive(FromZeros)]
pub struct Fixed {
    pub counters: Counters<AtomicU64>,
    pub relations: Relations,
    /// The [`Sending`] of ranges that the tier has no hint for.
    pub unhinted: AtomicU8,
    pub link: Link,
    pub outages: Outages,
    pub pace: Pace,
    pub modes: Modes,
    pub alarm: Alarm,
    pub tracing: Tracing,
    pub ledgers: Ledgers,
    /// For a wait on the tier. The worker sets it before it first brings the link up.
    pub wait_event: AtomicU32,
    /// Hits that `mlcache.verify` could have picked.
    pub verifiable_hits: AtomicU64,
    /// The database, relfilenode, fork and block of the last mismatch.
    pub last_mismatch: [AtomicU32; 4],
    map_header: Header,
    page_cursors: Cursors,
    read_cursors: Cursors,
    write_cursors: Cursors,
    event_cursors: Cursors,
}

/// One process's view of the memory.
pub struct Shared {
    fixed: &'static Fixed,
    pub identity: Identity,
    pub map: PageMap<'static>,
    /// One for each shared buffer.
    pub frames: &'static [Frame],
    /// One for each backend, where there are I/O workers.
    choices: &'static [Published],
    pub pages: Outbox<'static, StoreItem>,
    /// Those that the tier was not asked about. Its policy still learns from them.
    pub reads: Outbox<'static, ReadItem>,
    pub writes: Outbox<'static, WriteItem>,
    pub events: Outbox<'static, TraceItem>,
}

impl std::ops::Deref for Shared {
    type Target = Fixed;

    fn deref(&self) -> &Fixed {
        self.fixed
    }
}

impl Shared {
    pub fn counts(&self) -> Counters {
        self.counters.map(|counter| counter.load(Relaxed))
    }

    /// A full queue costs the policy some knowledge, and nothing else.
    pub fn note_read(&self, item: &ReadItem) {
        if self.reads.push(|place| *place = *item) {
            self.alarm.queued(self.waiting_reads());
        }
    }

    /// As a number of pages.
    pub fn waiting_reads(&self) -> usize {
        self.reads.waiting().div_ceil(NOTES_PER_PAGE)
    }

    /// Adds to one counter of the instance, and of the relation if it has any.
    pub fn count(
        &self,
        relation: Option<&RelationState>,
        counter: impl Fn(&Counters<AtomicU64>) -> &AtomicU64,
        amount: u64,
    ) {
        counter(&self.counters).fetch_add(amount, Relaxed);
        if let Some(relation) = relation {
            counter(&relation.counters).fetch_add(amount, Relaxed);
        }
    }
}

static SHARED: ProcessLocal<Cell<Option<&'static Shared>>> = ProcessLocal::new(Cell::new(None));
static mut NEXT_REQUEST_HOOK: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP_HOOK: pg_sys::shmem_startup_hook_type = None;

unsafe extern "C" {
    /// Null in a process that has detached from shared memory, as the syslogger does.
    static mut UsedShmemSegAddr: *mut c_void;
    fn GetHugePageSize(bytes: *mut usize, mmap_flags: *mut std::ffi::c_int);
}

/// `None` without preloading, and in a process that must not touch the memory. That includes the
/// postmaster, which may not depend on what a crashed child left there, and single-user mode,
/// which has no tier. Neither writes to a relation while the map is in use.
pub fn get() -> Option<&'static Shared> {
    // SAFETY: plain reads of globals, in the only thread.
    let attached = unsafe { pg_sys::IsUnderPostmaster && !UsedShmemSegAddr.is_null() };
    SHARED.get().filter(|_| attached)
}

pub fn install() {
    // SAFETY: the postmaster has one thread.
    unsafe {
        NEXT_REQUEST_HOOK = pg_sys::shmem_request_hook;
        NEXT_STARTUP_HOOK = pg_sys::shmem_startup_hook;
        pg_sys::shmem_request_hook = Some(request);
        pg_sys::shmem_startup_hook = Some(startup);
    }
}

/// Where an array lies in the memory.
struct Extent<T> {
    offset: usize,
    length: usize,
    of: std::marker::PhantomData<T>,
}

impl<T: FromZeros> Extent<T> {
    fn append(whole: &mut Layout, length: usize) -> Self {
        let extended = Layout::array::<T>(length).and_then(|array| whole.extend(array));
        let (layout, offset) = extended.expect("the settings' limits keep the size in range");
        *whole = layout;
        let of = std::marker::PhantomData;
        Self { offset, length, of }
    }

    /// # Safety
    ///
    /// `base` is zeroed memory of the whole layout, which is used for nothing else.
    unsafe fn at(&self, base: *mut u8) -> &'static [T] {
        // SAFETY: the caller's promise; and zeros are a `T`.
        unsafe { std::slice::from_raw_parts(base.add(self.offset).cast(), self.length) }
    }
}

struct Plan {
    fixed: Extent<Fixed>,
    files: Extent<FileBucket>,
    blocks: Extent<BlockBucket>,
    extents: Extent<BlockExtent>,
    frames: Extent<Frame>,
    choices: Extent<Published>,
    pages: Extent<Slot<StoreItem>>,
    reads: Extent<Slot<ReadItem>>,
    writes: Extent<Slot<WriteItem>>,
    events: Extent<Slot<TraceItem>>,
    whole: Layout,
}

impl Plan {
    fn new() -> Self {
        let map = Memory::lengths(settings::TRACKED_BLOCKS.get() as usize);
        let mut whole = Layout::new::<()>();
        Self {
            fixed: Extent::append(&mut whole, 1),
            files: Extent::append(&mut whole, map.files),
            blocks: Extent::append(&mut whole, map.blocks),
            extents: Extent::append(&mut whole, map.extents),
            frames: Extent::append(&mut whole, shared_buffers()),
            choices: Extent::append(&mut whole, Published::length()),
            pages: Extent::append(&mut whole, settings::queue_blocks()),
            reads: Extent::append(&mut whole, READ_NOTES),
            writes: Extent::append(&mut whole, WRITE_NOTICES),
            events: Extent::append(&mut whole, QUEUED_EVENTS),
            whole,
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: this is the hook in which PostgreSQL takes such requests.
    unsafe {
        if let Some(next) = NEXT_REQUEST_HOOK {
            pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(Plan::new().whole.size());
    }
}

/// Has the kernel zero the whole pages, so that each takes memory only once it is used.
///
/// # Safety
///
/// The bytes are shared memory that nothing else uses.
unsafe fn zero(base: *mut u8, size: usize) {
    // An old kernel would silently skip a part of a huge page. So the ends that are written are
    // as large as any that PostgreSQL may use: the default size, or else the one that it was given.
    // SAFETY: the caller's promise, and every part is within those bytes.
    unsafe {
        let mut page = 0;
        GetHugePageSize(&mut page, std::ptr::null_mut());
        let page = page.max(1 << 16).next_power_of_two();
        let head = base.align_offset(page).min(size);
        let middle = (size - head) / page * page;
        if libc::madvise(base.add(head).cast(), middle, libc::MADV_REMOVE) != 0 {
            base.add(head).write_bytes(0, middle);
        }
        base.write_bytes(0, head);
        base.add(head + middle).write_bytes(0, size - head - middle);
    }
}

/// The page map's clock. Reading it takes no system call, and cannot fail.
fn coarse_seconds() -> u32 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: it writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u32
}

/// Runs in the postmaster before it has children: at the start, and again after each crash.
#[pg_guard]
unsafe extern "C-unwind" fn startup() {
    let (plan, mut found) = (Plan::new(), false);
    // SAFETY: PostgreSQL aligns the memory to a cache line, and keeps it for as long as any
    // process that `get` hands it to. Each outbox gets cursors and slots of its own.
    let shared = unsafe {
        if let Some(next) = NEXT_STARTUP_HOOK {
            pg_guard_ffi_boundary(|| next());
        }
        let size = plan.whole.size();
        let base = pg_sys::ShmemInitStruct(c"mlcache".as_ptr(), size, &mut found).cast::<u8>();
        zero(base, size);
        let fixed = &plan.fixed.at(base)[0];
        Shared {
            fixed,
            identity: Identity::of_this_instance(),
            map: PageMap::new(
                Memory {
                    header: &fixed.map_header,
                    files: plan.files.at(base),
                    blocks: plan.blocks.at(base),
                    extents: plan.extents.at(base),
                },
                coarse_seconds,
            ),
            frames: plan.frames.at(base),
            choices: plan.choices.at(base),
            pages: Outbox::new(&fixed.page_cursors, plan.pages.at(base)),
            reads: Outbox::new(&fixed.read_cursors, plan.reads.at(base)),
            writes: Outbox::new(&fixed.write_cursors, plan.writes.at(base)),
            events: Outbox::new(&fixed.event_cursors, plan.events.at(base)),
        }
    };
    restart::started(shared.map);
    SHARED.set(Some(Box::leak(Box::new(shared))));
}
