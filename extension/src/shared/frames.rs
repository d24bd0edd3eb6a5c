//! Which page each shared buffer last read or wrote. By the time a read arrives, PostgreSQL has
//! forgotten the page that it evicts. This is a guess: the buffer may have been reused unseen.

use std::cell::UnsafeCell;

use mlcache_page_map::FileKey;
use mlcache_protocol::Part;
use zerocopy::FromZeros;

/// Where else a buffer's page is, which decides whether it is worth demoting.
#[derive(Clone, Copy, PartialEq, Eq, FromZeros)]
#[repr(u8)]
pub enum Elsewhere {
    /// Under any policy: the OS cache has it, or a scan read it with READ-SAVE.
    NeverDemoted = 0,
    /// The tier kept it when it was read.
    InTier = 1,
    Nowhere = 2,
}

#[derive(Clone, Copy, FromZeros)]
pub struct Resident {
    pub file: FileKey,
    /// Within the file.
    pub block: u32,
    pub part: Part,
    pub elsewhere: Elsewhere,
}

/// A relfilenode of 0 marks a buffer of which nothing is known.
#[derive(FromZeros)]
pub struct Frame(UnsafeCell<Resident>);

impl Frame {
    /// # Safety
    ///
    /// This process has the buffer's I/O in progress, which shuts out every other.
    pub unsafe fn replace(&self, new: Option<Resident>) -> Option<Resident> {
        // SAFETY: the caller's promise.
        let old = unsafe { self.0.get().replace(new.unwrap_or(Resident::new_zeroed())) };
        (old.file.name.relation.relfilenode != 0).then_some(old)
    }
}
