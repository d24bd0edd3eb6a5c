//! Blocks that PostgreSQL says it will soon read, as a standby's replay and a bitmap scan do.
//!
//! When the first of them is read, one request asks the tier for it and the next ones, and the kernel
//! is told to prefetch just those that the tier lacks.

use std::cell::RefCell;
use std::ffi::c_int;

use arrayvec::ArrayVec;
use libc::off_t;
use mlcache_client::MAX_BATCH;
use mlcache_policy::Tag;
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest, ReadItem, Source};

use super::batch::{Batch, Body};
use super::{Location, descriptors, direct, os_cache};
use crate::postgres::ProcessLocal;
use crate::settings;
use crate::shared::{Epoch, Shared};

/// Beyond this distance ahead, PostgreSQL's announcements are lost.
const MOST_WAITING: usize = 256;

/// The oldest first.
static WAITING: ProcessLocal<RefCell<ArrayVec<(c_int, Location), MOST_WAITING>>> =
    ProcessLocal::new(RefCell::new(ArrayVec::new_const()));
static BATCH: ProcessLocal<RefCell<Option<Batch>>> = ProcessLocal::new(RefCell::new(None));
static BODY: ProcessLocal<RefCell<Body>> = ProcessLocal::new(RefCell::new([0; size_of::<Body>()]));

/// Takes a prefetch over, if it might only fill a bypassed OS cache with pages of the tier.
pub fn note(shared: &Shared, fd: c_int, offset: off_t, bytes: usize) -> Option<()> {
    let is_ours = os_cache::is_bypassed()
        && settings::ENABLED.get()
        && settings::READ_AHEAD_BLOCKS.get() > 1
        && shared.link.is_up()
        && (1..=MOST_WAITING * PAGE_BYTES).contains(&bytes);
    let first = Location::of(
        descriptors::relation(fd).filter(|_| is_ours)?,
        offset,
        PAGE_BYTES,
    )?;
    let blocks = first.block..first.block.checked_add(bytes.div_ceil(PAGE_BYTES) as u32)?;
    let (relation, mut is_at_hand) = (shared.relations.find(first.file.name.relation), true);
    for location in blocks.clone().map(|block| Location { block, ..first }) {
        let entry = shared.map.lookup(&location.file, location.block)?;
        if relation.is_some_and(|relation| relation.range(entry.part).is_absent()) {
            return None;
        }
        match direct::server_has(shared, &location.request(shared, &entry)) {
            Some(true) => {}
            Some(false) => return None,
            None => is_at_hand = false,
        }
    }
    if is_at_hand {
        return Some(());
    }
    let mut waiting = WAITING.try_borrow_mut().ok()?;
    for location in blocks.map(|block| Location { block, ..first }) {
        if place(&waiting, &location).is_none() {
            if waiting.is_full() {
                waiting.remove(0);
            }
            waiting.push((fd, location));
        }
    }
    Some(())
}

fn place(waiting: &[(c_int, Location)], location: &Location) -> Option<usize> {
    (waiting.iter()).position(|(_, at)| at.block == location.block && at == location)
}

/// The block is being read. Returns whether it was announced, and others after it.
pub fn arrive(location: &Location) -> bool {
    WAITING.try_borrow_mut().is_ok_and(|mut waiting| {
        place(&waiting, location).is_some_and(|place| {
            // PostgreSQL reads in the order in which it announces, so the older ones will not come.
            waiting.drain(..=place);
            !waiting.is_empty()
        })
    })
}

/// The tier's answer about this version of a block, if it has come already.
pub fn take(request: &PageRequest, page: &mut Page) -> Option<(Source, Tag)> {
    let body = BODY.try_borrow().ok()?;
    BATCH
        .try_borrow_mut()
        .ok()?
        .as_mut()?
        .take(request, &body, page)
}

/// Asks for `first`, and alike for the oldest blocks that are waiting. `None` if the tier has failed.
pub fn fetch(shared: &Shared, epoch: Epoch, first: &ReadItem) -> Option<()> {
    let mut waiting = WAITING.try_borrow_mut().ok()?;
    let (mut items, mut places, mut count) = ([*first; MAX_BATCH], [None; MAX_BATCH], 1);
    let others = (settings::READ_AHEAD_BLOCKS.get() as usize)
        .saturating_sub(1)
        .min(waiting.len());
    for (fd, location) in waiting.drain(..others) {
        if let Some(entry) = shared.map.lookup(&location.file, location.block) {
            items[count] =
                ReadItem::new(location.request(shared, &entry), first.mode(), first.scan);
            places[count] = Some((fd, location));
            count += 1;
        }
    }
    let (mut kept, mut body) = (BATCH.try_borrow_mut().ok()?, BODY.try_borrow_mut().ok()?);
    *kept = None;
    let batch = kept.insert(Batch::fetch(shared, epoch, &items[..count], &mut body)?);
    let misses = batch
        .misses()
        .zip(places)
        .filter_map(|(is_miss, place)| place.filter(|_| is_miss));
    for (fd, Location { file, block }) in misses {
        // The descriptor may have been closed since.
        if descriptors::relation(fd) == Some(file) {
            os_cache::prefetch(fd, block..block + 1);
        }
    }
    Some(())
}
