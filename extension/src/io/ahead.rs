//! Read-ahead from the tier: one request for the next blocks of a file that is being read in order.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ops::Range;

use mlcache_client::MAX_BATCH;
use mlcache_page_map::FileKey;
use mlcache_policy::Tag;
use mlcache_protocol::{Page, PageRequest, ReadItem, Source};

use super::batch::{Batch, Body};
use super::early::{self, Items};
use super::{Location, descriptors, os_cache};
use crate::postgres::ProcessLocal;
use crate::settings;
use crate::shared::{Epoch, Shared};

/// A merge join reads two indexes and two heaps in order. A window takes memory once it is used.
const WINDOWS: usize = 4;
/// A window is as long as the run before it, so at most half of what is fetched goes unused.
const SHORTEST_RUN: u32 = 4;

struct Window {
    file: FileKey,
    batch: Batch,
    used_at: u64,
}

static OPEN: ProcessLocal<RefCell<[Option<Window>; WINDOWS]>> =
    ProcessLocal::new(RefCell::new([const { None }; WINDOWS]));
static BODIES: ProcessLocal<RefCell<[Body; WINDOWS]>> =
    ProcessLocal::new(RefCell::new([[0; size_of::<Body>()]; WINDOWS]));
static USES: ProcessLocal<Cell<u64>> = ProcessLocal::new(Cell::new(0));

/// How many blocks to ask for, if more than one: after a run of this length, and with this many
/// that PostgreSQL is reading now.
pub fn length(run: u32, certain: u32) -> Option<u32> {
    let likely = if run >= SHORTEST_RUN { run } else { 0 };
    Some(
        likely
            .max(certain)
            .min(settings::READ_AHEAD_BLOCKS.get() as u32),
    )
    .filter(|&blocks| blocks > 1)
}

/// Comes before a read of the file. While the tier answers, [`prefetch_misses`] reads ahead in the
/// kernel's place.
pub fn direct_kernel(fd: c_int, has_answer: bool) {
    let is_ours = has_answer && os_cache::is_bypassed() && settings::READ_AHEAD_BLOCKS.get() > 1;
    if descriptors::set_random(fd, is_ours) {
        os_cache::set_random(fd, is_ours);
    }
}

/// The tier's answer about this version of a block, if it has come already.
pub fn take(file: &FileKey, request: &PageRequest, page: &mut Page) -> Option<(Source, Tag)> {
    let (mut open, bodies) = (OPEN.try_borrow_mut().ok()?, BODIES.try_borrow().ok()?);
    let (window, body) = open
        .iter_mut()
        .zip(bodies.iter())
        .find_map(|(window, body)| {
            Some((window.as_mut().filter(|window| window.file == *file)?, body))
        })?;
    let answer = window.batch.take(request, body, page)?;
    window.used_at = USES.replace(USES.get() + 1);
    Some(answer)
}

/// Requests like `model` for those of these blocks that the map knows.
fn known(
    shared: &Shared,
    file: FileKey,
    blocks: Range<u32>,
    model: &ReadItem,
) -> impl Iterator<Item = ReadItem> {
    blocks.filter_map(move |block| {
        let request = Location { file, block }.request(shared, &shared.map.lookup(&file, block)?);
        Some(ReadItem::new(request, model.mode(), model.scan))
    })
}

/// Gets the answer for `first`, which is at `start`, and alike for those of the next blocks that the map knows.
/// `None` if the tier has failed.
pub fn fetch(
    shared: &Shared,
    epoch: Epoch,
    fd: c_int,
    start: &Location,
    blocks: u32,
    first: &ReadItem,
    may_ask_early: bool,
) -> Option<()> {
    let blocks = blocks.min(MAX_BATCH as u32);
    let (mut open, mut bodies) = (OPEN.try_borrow_mut().ok()?, BODIES.try_borrow_mut().ok()?);
    let keenness = |window: &Option<Window>| {
        window
            .as_ref()
            .map_or((true, 0), |old| (old.file != start.file, old.used_at))
    };
    let (place, body) = open
        .iter_mut()
        .zip(bodies.iter_mut())
        .min_by_key(|(window, _)| keenness(window))?;
    *place = None;

    let (batch, items) = early::collect_or(shared, epoch, &first.page, body, |body| {
        let next = known(
            shared,
            start.file,
            start.block + 1..start.block + blocks,
            first,
        );
        let items = Items::from_iter(std::iter::once(*first).chain(next));
        Some((Batch::fetch(shared, epoch, &items, body)?, items))
    })?;
    let from_start = |item: &ReadItem| item.page.name.block().checked_sub(start.number());
    if os_cache::is_bypassed() {
        let mut misses = [false; MAX_BATCH];
        for (is_miss, item) in batch.misses().zip(&items) {
            if let Some(miss) = from_start(item).and_then(|place| misses.get_mut(place as usize)) {
                *miss = is_miss;
            }
        }
        prefetch_misses(fd, start.block, &misses, blocks);
    }
    // A scan's READ-SAVE takes nothing out of the tier, so it does no harm if the scan ends first.
    if may_ask_early
        && first.scan
        && blocks as usize == MAX_BATCH
        && !batch.misses().any(|is_miss| is_miss)
    {
        let next = start.block + items.last().and_then(from_start).unwrap_or(0) + 1;
        let items = Items::from_iter(known(shared, start.file, next..next + blocks, first));
        if items.is_full() {
            early::ask(shared, epoch, items);
        }
    }
    *place = Some(Window {
        file: start.file,
        batch,
        used_at: USES.get(),
    });
    Some(())
}

/// Has the kernel read just what the tier lacks, in whole stretches. Its own read-ahead would go on
/// into what the tier has.
fn prefetch_misses(fd: c_int, mut first: u32, misses: &[bool], length: u32) {
    for stretch in misses.chunk_by(|a, b| a == b) {
        let end = first + stretch.len() as u32;
        if stretch[0] {
            // After a window of nothing but misses, the disk should be busy with the next already.
            let more = if stretch.len() as u32 == length && length >= SHORTEST_RUN {
                length
            } else {
                0
            };
            os_cache::prefetch(fd, first..end + more);
        }
        first = end;
    }
}
