//! Large buffers are lent to a connection for one frame, so that memory follows the requests in
//! flight and not the connections that have ever made a large one.

use std::cell::RefCell;

/// A connection keeps a buffer up to this size: enough for a frame with one page.
pub const SMALL_BYTES: usize = 16 << 10;
const MOST_SPARE: usize = 16;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Empties the buffer, and gives it room for this many bytes.
pub fn make_room(buffer: &mut Vec<u8>, bytes: usize) {
    if bytes > buffer.capacity().max(SMALL_BYTES) {
        *buffer = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
    }
    buffer.clear();
    buffer.reserve_exact(bytes);
}

/// Takes the buffer's memory away if it is large.
pub fn give_back(buffer: &mut Vec<u8>) {
    if buffer.capacity() > SMALL_BYTES {
        let large = std::mem::take(buffer);
        SPARE.with_borrow_mut(|spare| {
            spare.extend(Some(large).filter(|_| spare.len() < MOST_SPARE))
        });
    }
}

/// By default glibc keeps freed blocks of up to 32MB for later, and on a small host the cache has a use for them.
pub(crate) fn free_large_ones_at_once() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: it only sets a parameter of the allocator, before there are other threads.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}
