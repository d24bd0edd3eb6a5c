//! One call that reads consecutive blocks into shared buffers. Each block goes its own way
//! ([`Read`]), and those in a row that need the file share one read of it.

use std::ffi::c_int;
use std::time::Instant;

use libc::{iovec, off_t};
use mlcache_client::MAX_BATCH;
use mlcache_protocol::{Fork, PAGE_BYTES, Page, Part};

use super::buffers::Buffer;
use super::issuer::Issuer;
use super::read::{Read, Step};
use super::{Location, Outcome, WHOLE_PAGE, descriptors, os_cache, outcome_of, streak};
use crate::shared::{RelationState, Shared};

/// The greatest `io_combine_limit`.
pub const MAX_BLOCKS: u32 = 128;

/// What all the blocks of a call share.
pub struct Call<'a> {
    pub shared: &'a Shared,
    pub fd: c_int,
    pub issuer: Issuer,
    /// The block after its last.
    pub end: u32,
    /// Whether the OS cache is preferred and has the blocks. `None` if it may have some.
    pub in_os_cache: Option<bool>,
    /// If it is said to have them, that is a guess from a [`streak`].
    pub is_presumed: bool,
    pub relation: Option<&'a RelationState>,
}

/// `None` if the read is not one to serve (rule 4).
///
/// # Safety
///
/// These are the arguments of a `preadv` call.
pub unsafe fn read(shared: &Shared, fd: c_int, parts: &[iovec], offset: off_t) -> Option<Outcome> {
    let first = Location::of(descriptors::relation(fd)?, offset, PAGE_BYTES)?;
    let pages = || {
        parts.iter().flat_map(|part| {
            let starts = (0..part.iov_len).step_by(PAGE_BYTES);
            starts.map(|start| part.iov_base.wrapping_byte_add(start).cast::<Page>())
        })
    };
    // SAFETY: a relation file is being read into each page.
    let buffer = |page: *mut Page| unsafe { Buffer::at(shared, page.cast()) };
    let blocks = pages().take(MAX_BLOCKS as usize + 1).count() as u32;
    let is_served = (1..=MAX_BLOCKS).contains(&blocks)
        && parts
            .iter()
            .all(|part| part.iov_len.is_multiple_of(PAGE_BYTES))
        && pages().all(|page| buffer(page).is_some());
    let end = first.block.checked_add(blocks).filter(|_| is_served)?;
    // SAFETY: it is a read into shared buffers.
    let issuer = unsafe { Issuer::of_this_read() };
    Some(issuer.with_settings(shared, || {
        let relation = shared.relations.find_or_add(first.file.name.relation);
        let is_presumed = blocks == 1
            && streak::may_presume()
            && first.file.name.fork == Fork::Main
            && relation.is_some_and(|relation| relation.range(Part::Main).is_absent());
        let in_os_cache = match os_cache::is_bypassed() {
            true => Some(false),
            false if is_presumed || streak::note(os_cache::holds(fd, &first, blocks)) => Some(true),
            false => (blocks == 1).then_some(false),
        };
        let call = Call {
            shared,
            fd,
            issuer,
            end,
            in_os_cache,
            is_presumed,
            relation,
        };
        let reads = (first.block..).zip(pages()).filter_map(|(block, page)| {
            // SAFETY: the buffer is pinned and not yet valid, so no other process looks at it.
            let (buffer, page) = (buffer(page)?, unsafe { &mut *page });
            Some(Read::begin(
                &call,
                Location { block, ..first },
                buffer,
                page,
            ))
        });
        let mut progress = Progress::default();
        match blocks {
            1 => call.serve::<1>(reads, &mut progress),
            _ => call.serve::<MAX_BATCH>(reads, &mut progress),
        };
        progress.outcome()
    }))
}

/// A call ends at the first block that is not whole, and like the real one it then reports the
/// bytes before that if there are any. PostgreSQL asks again for the rest.
#[derive(Default)]
struct Progress {
    bytes: isize,
    error: Option<c_int>,
}

impl Progress {
    /// `None` if the call is to end.
    fn add(&mut self, block: Outcome) -> Option<()> {
        self.bytes += block.unwrap_or(0);
        self.error = block.err();
        (block == WHOLE_PAGE).then_some(())
    }

    fn outcome(&self) -> Outcome {
        self.error
            .filter(|_| self.bytes == 0)
            .map_or(Ok(self.bytes), Err)
    }
}

impl<'a> Call<'a> {
    /// Up to `N` blocks share a read of the file.
    fn serve<const N: usize>(
        &self,
        reads: impl Iterator<Item = Read<'a>>,
        progress: &mut Progress,
    ) -> Option<()> {
        let (mut waiting, mut count) = ([const { None }; N], 0);
        for mut read in reads {
            if let Step::Done(outcome) = read.try_caches() {
                self.read_file::<N>(&mut waiting[..std::mem::take(&mut count)], progress)?;
                progress.add(outcome)?;
                continue;
            }
            waiting[count] = Some(read);
            count += 1;
            if count == N {
                self.read_file::<N>(&mut waiting[..std::mem::take(&mut count)], progress)?;
            }
        }
        self.read_file::<N>(&mut waiting[..count], progress)
    }

    /// The blocks are consecutive, and at most `N`.
    fn read_file<const N: usize>(
        &self,
        reads: &mut [Option<Read<'a>>],
        progress: &mut Progress,
    ) -> Option<()> {
        let Some(Some(first)) = reads.first() else {
            return Some(());
        };
        let (offset, count) = (first.location.offset(), reads.len());
        let mut parts = [iovec {
            iov_base: std::ptr::null_mut(),
            iov_len: PAGE_BYTES,
        }; N];
        for (part, read) in parts.iter_mut().zip(reads.iter_mut().flatten()) {
            part.iov_base = read.page.0.as_mut_ptr().cast();
        }
        let started = Instant::now();
        // SAFETY: each of that many parts is a page.
        let outcome = outcome_of(unsafe {
            match count {
                1 => libc::pread(self.fd, parts[0].iov_base, PAGE_BYTES, offset),
                _ => libc::preadv(self.fd, parts.as_ptr(), count as c_int, offset),
            }
        });
        let nanos = started.elapsed().as_nanos() as u64 / count as u64;
        let page = PAGE_BYTES as isize;
        for (place, read) in (0..).zip(reads.iter_mut().filter_map(Option::take)) {
            let own = outcome.map(|bytes| (bytes - place * page).min(page));
            // A read may stop short for no reason. Only one of nothing at all shows the file's end.
            if place > 0 && own != WHOLE_PAGE {
                return None;
            }
            read.complete(own, nanos);
            progress.add(own)?;
        }
        Some(())
    }
}
