//! Which page each shared buffer last read or wrote. By the time a read arrives, PostgreSQL has
//! forgotten the page that it evicts. This is a guess: the buffer may have been reused unseen.

use std::cell::UnsafeCell;

use mlcache_page_map::FileKey;
use mlcache_protocol::Part;
use zerocopy::FromZeros;

#[derive(Clone, Copy, FromZeros)]
pub struct Resident {
    pub file: FileKey,
    /// Within the file.
    pub block: u32,
    pub part: Part,
    /// False if the OS cache or a lower level has the page already.
    pub demote: bool,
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
