//! A write always goes to its file. The page map follows it (rules 1 and 6), and the tier hears
//! that the old version is done with. A policy that learns from writes gets the new one.

use std::ffi::c_int;

use libc::off_t;
use mlcache_page_map::Entry;
use mlcache_policy::Arrival;
use mlcache_protocol::{Happening, Offer, PAGE_BYTES, Page, WriteCause, WriteItem};
use pgrx::pg_sys::{self, BackendType};

use super::buffers::Buffer;
use super::{
    Aligned, Location, Outcome, WHOLE_PAGE, descriptors, dormant, files, offers, os_cache,
    outcome_of,
};
use crate::settings;
use crate::shared::{Elsewhere, Resident, Shared};

/// # Safety
///
/// `source` is the data of a `pwrite` call with these arguments, which `real` makes.
pub unsafe fn write(
    shared: &Shared,
    fd: c_int,
    source: *const u8,
    bytes: usize,
    offset: off_t,
    real: &dyn Fn() -> Outcome,
) -> Outcome {
    let is_learnt = settings::is_enabled() && dormant::dormancy(shared).is_none();
    let location = descriptors::relation(fd).and_then(|file| Location::of(file, offset, bytes));
    let Some(location) = location.filter(|_| is_learnt) else {
        let end = offset.checked_add_unsigned(bytes as u64);
        return files::change(shared, fd, end.map(|end| offset..end), real);
    };
    // The new version can stay unknown, and that spares it the copy and the hash.
    if shared.pace.os_cache_suffices() && !os_cache::is_bypassed() {
        if shared.link.is_up()
            && let Some(old) = shared.map.lookup(&location.file, location.block)
        {
            retire(shared, location, &old, flush_cause());
        }
        return files::change(shared, fd, Some(offset..offset + PAGE_BYTES as off_t), real);
    }
    // SAFETY: the caller's promise, and the bytes are one page.
    unsafe { write_known(shared, fd, source, location) }
}

/// # Safety
///
/// `source` is a page that is being written to `location`.
unsafe fn write_known(
    shared: &Shared,
    fd: c_int,
    source: *const u8,
    location: Location,
) -> Outcome {
    let offset = location.offset();
    let Aligned(page) = &mut Aligned(Page::ZEROS);
    // SAFETY: `source` is a page. Others may be setting hint bits in it; whichever of those the
    // copy catches, it is a valid page, and from here on only the copy is used.
    unsafe { libc::memcpy(page.0.as_mut_ptr().cast(), source.cast(), PAGE_BYTES) };
    // The compiler must not conclude that it may read the source in place of the copy.
    std::hint::black_box(&mut *page);

    let (mut outcome, mut new) = (WHOLE_PAGE, None);
    let old = shared.map.write(&location.file, location.block, || {
        // SAFETY: the copy has that many bytes.
        let written = unsafe { libc::pwrite(fd, page.0.as_ptr().cast(), PAGE_BYTES, offset) };
        outcome = outcome_of(written);
        if outcome == WHOLE_PAGE {
            new = Entry::of(page, location.file.name.fork);
        }
        new
    });

    // SAFETY: a relation file is being written from `source`.
    let buffer = unsafe { Buffer::at(shared, source).or_else(|| Buffer::being_flushed(shared)) };
    if let Some(buffer) = &buffer {
        note_resident(shared, buffer, location, page);
    }
    if shared.link.is_up() {
        let cause = buffer.as_ref().map_or(WriteCause::Bulk, |_| flush_cause());
        if let Some(old) = old.filter(|old| new.is_none_or(|new| new.digest != old.digest)) {
            retire(shared, location, &old, cause);
        }
        let is_sent = new.is_some_and(|new| offer(shared, location, &new, cause, page));
        // Its eviction is near, and a demotion would send the same bytes again.
        if let Some(buffer) = buffer.filter(|_| is_sent && cause.is_for_eviction()) {
            buffer.note_in_tier();
        }
    }
    outcome
}

fn note_resident(shared: &Shared, buffer: &Buffer<'_>, location: Location, page: &Page) {
    let Location { file, block } = location;
    shared.relations.find_or_add(file.name.relation);
    let old = buffer.replace(None);
    let same_block = old.filter(|old| (old.file, old.block) == (file, block));
    buffer.replace(Some(Resident {
        file,
        block,
        part: Entry::part_of(page, file.name.fork),
        elsewhere: match os_cache::is_bypassed() {
            true => Elsewhere::Nowhere,
            // The write has put the page in the OS cache.
            false => same_block.map_or(Elsewhere::NeverDemoted, |old| old.elsewhere),
        },
    }));
}

fn flush_cause() -> WriteCause {
    // SAFETY: a plain read of a global, in the only thread.
    match unsafe { pg_sys::MyBackendType } {
        BackendType::B_CHECKPOINTER => WriteCause::Checkpoint,
        BackendType::B_BG_WRITER => WriteCause::BackgroundWriter,
        _ => WriteCause::Eviction,
    }
}

/// `page` is the copy that was hashed and written (rule 6). Returns whether it was queued.
fn offer(shared: &Shared, location: Location, new: &Entry, cause: WriteCause, page: &Page) -> bool {
    let request = location.request(shared, new);
    shared.trace(request, cause.into(), false);
    let relation = shared.relations.find(location.file.name.relation);
    let offer = Offer::new(request, Arrival::Write(cause), false);
    offers::sending(shared, relation, new.part).wants.writes
        && offers::queue(shared, relation, offer, page)
}

fn retire(shared: &Shared, location: Location, old: &Entry, cause: WriteCause) {
    let old = location.request(shared, old);
    shared.trace(old, Happening::Overwritten, false);
    if shared.writes.push(|item| *item = WriteItem { old, cause }) {
        shared.alarm.queued(shared.writes.waiting());
    } else {
        let relation = shared.relations.find(location.file.name.relation);
        shared.count(relation, |counters| &counters.dropped, 1);
    }
}
