//! Intercepts the `postgres` executable's file calls. [`imports`] points them at [`hooks`], which
//! hands them to [`call`] and [`read`], [`write`] and [`files`].
//!
//! The tier proves that bytes match the page map, not that the map is current. **A stale entry is
//! silent data corruption**, so:
//!
//! 1. A write clears its entry, writes, and sets the entry only after a full write, all before the
//!    hook returns.
//! 2. The map may forget or refuse an entry. It never refuses an invalidation.
//! 3. Truncate, unlink, rename, a writing `fopen`, and any open for writing but the storage
//!    manager's reopening of a file, drop the affected entries.
//! 4. Only whole-block reads into shared buffers are served or learnt from. Base backups and
//!    temporary relations pass through.
//! 5. A victim buffer never updates the map. Every reader takes a ticket before it reads.
//! 6. A write copies its page once, and that copy is both hashed and written: others may set hint
//!    bits in the buffer meanwhile.
//! 7. A hook may run in a critical section. It raises no error, takes no PostgreSQL memory or
//!    lock, never unwinds or waits without a bound, and leaves `errno` as the real call would.
//! 8. After a crash, the map starts empty. A saved map is taken only for files that have not changed.
//! 9. If a call that can change a file cannot be redirected, nothing is, and the tier stays off.
//!    `mlcache.enabled = off` stops lookups, never invalidations.
//! 10. Hints affect speed only.

mod ahead;
mod announced;
mod batch;
mod buffers;
mod call;
mod descriptors;
mod direct;
mod dormant;
mod early;
mod files;
mod hooks;
mod imports;
mod issuer;
mod offers;
mod os_cache;
mod purpose;
mod read;
pub mod steering;
mod streak;
mod survey;
mod tier;
#[cfg(feature = "pg18")]
pub mod uring;
mod waits;
mod write;

use std::cell::Cell;

use mlcache_page_map::{Entry, FileKey};
use mlcache_protocol::{PAGE_BYTES, Page, PageName, PageRequest};
use nix::errno::Errno;
use pgrx::pg_sys;
use zerocopy::{FromBytes, IntoBytes};

pub use self::dormant::{Dormancy, dormancy};
pub use self::os_cache::is_direct;
pub use self::survey::{Learn, forget_file, known_blocks, survey_file};
use crate::postgres::{ProcessLocal, setting};
use crate::shared::Shared;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this PostgreSQL has blocks of {0} bytes, and mlcache needs {PAGE_BYTES}")]
    BlockSize(String),
    #[error(transparent)]
    Imports(#[from] imports::Error),
}

static INTERCEPTED: ProcessLocal<Cell<bool>> = ProcessLocal::new(Cell::new(false));

/// Call it in the postmaster, whose children inherit the redirection.
pub fn intercept() -> Result<(), Error> {
    // The library may have been built with the headers of another build.
    let block_size = setting(c"block_size").unwrap_or_default();
    if block_size.parse() != Ok(PAGE_BYTES) {
        return Err(Error::BlockSize(block_size));
    }
    imports::redirect(&hooks::redirections(), &hooks::UNHANDLED)?;
    INTERCEPTED.set(true);
    os_cache::set_direct(
        setting(c"debug_io_direct").is_some_and(|kinds| kinds.to_lowercase().contains("data")),
    );
    // SAFETY: it only counts, here for each process's two sockets to the tier and its view of a level.
    (0..3).for_each(|_| unsafe { pg_sys::ReserveExternalFD() });
    Ok(())
}

pub fn is_intercepted() -> bool {
    INTERCEPTED.get()
}

/// What a real call returned, or its `errno`. NFS has values that [`Errno`] cannot hold.
type Outcome = Result<isize, std::ffi::c_int>;

fn outcome_of(returned: isize) -> Outcome {
    match returned {
        -1 => Err(Errno::last_raw()),
        _ => Ok(returned),
    }
}

const WHOLE_PAGE: Outcome = Ok(PAGE_BYTES as isize);

/// As `O_DIRECT` needs it.
#[derive(Clone, IntoBytes, FromBytes)]
#[repr(C, align(4096))]
struct Aligned(Page);

/// One block of one open relation file.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Location {
    file: FileKey,
    /// Within the file.
    block: u32,
}

impl Location {
    /// `None` unless the bytes are exactly one block.
    fn of(file: FileKey, offset: libc::off_t, bytes: usize) -> Option<Self> {
        let whole = bytes == PAGE_BYTES && offset % PAGE_BYTES as i64 == 0;
        let block = u32::try_from(offset / PAGE_BYTES as i64).ok();
        Some(Self {
            file,
            block: block.filter(|_| whole)?,
        })
    }

    fn offset(&self) -> libc::off_t {
        i64::from(self.block) * PAGE_BYTES as i64
    }

    /// The block's number within its fork.
    fn number(&self) -> u32 {
        let first = self.file.name.segment.wrapping_mul(pg_sys::RELSEG_SIZE);
        first.wrapping_add(self.block)
    }

    /// What the tier calls this version of the block.
    fn request(&self, shared: &Shared, entry: &Entry) -> PageRequest {
        let range = shared.identity.range(self.file.name.relation, entry.part);
        PageRequest {
            name: PageName::new(range, self.file.name.fork, self.number()),
            digest: entry.digest,
        }
    }
}
