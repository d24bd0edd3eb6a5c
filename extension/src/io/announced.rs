//! Blocks that PostgreSQL says it will soon read, as a standby's replay and a bitmap scan do.
//!
//! When the first of them is read, one request asks the tier for them all, and the kernel is told to
//! prefetch just those that the tier lacks.

use std::cell::RefCell;
use std::ffi::c_int;

use libc::off_t;
use mlcache_client::MAX_BATCH;
use mlcache_policy::Tag;
use mlcache_protocol::{Page, PageRequest, ReadItem, Source};

use super::batch::{Batch, Body};
use super::{Location, descriptors, os_cache};
use crate::postgres::ProcessLocal;
use crate::settings;
use crate::shared::{Epoch, Shared};

type Waiting = [Option<(c_int, Location)>; MAX_BATCH];

/// The newest first.
static WAITING: ProcessLocal<RefCell<Waiting>> = ProcessLocal::new(RefCell::new([None; MAX_BATCH]));
static BATCH: ProcessLocal<RefCell<Option<Batch>>> = ProcessLocal::new(RefCell::new(None));
static BODY: ProcessLocal<RefCell<Body>> = ProcessLocal::new(RefCell::new([0; size_of::<Body>()]));

/// Takes a prefetch over, if it might only fill a bypassed OS cache with a page of the tier.
pub fn note(shared: &Shared, fd: c_int, offset: off_t, bytes: usize) -> Option<()> {
    let is_ours = os_cache::is_bypassed() && settings::ENABLED.get() && shared.link.is_up();
    let location = Location::of(
        descriptors::relation(fd).filter(|_| is_ours)?,
        offset,
        bytes,
    )?;
    shared.map.lookup(&location.file, location.block)?;
    let mut waiting = WAITING.try_borrow_mut().ok()?;
    let last = waiting
        .iter()
        .position(Option::is_none)
        .unwrap_or(MAX_BATCH - 1);
    waiting[..=last].rotate_right(1);
    waiting[0] = Some((fd, location));
    Some(())
}

/// The block is being read. Returns whether it was announced, and others with it.
pub fn arrive(location: &Location) -> bool {
    let Ok(mut waiting) = WAITING.try_borrow_mut() else {
        return false;
    };
    let Some(place) = waiting
        .iter()
        .map_while(Option::as_ref)
        .position(|(_, at)| at == location)
    else {
        return false;
    };
    // PostgreSQL reads in the order in which it announces, so the older ones will not come.
    waiting[place..].fill(None);
    place > 0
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

/// Asks for `first`, and alike for the blocks that are waiting. `None` if the tier has failed.
pub fn fetch(shared: &Shared, epoch: Epoch, first: &ReadItem) -> Option<()> {
    let waiting = std::mem::replace(&mut *WAITING.try_borrow_mut().ok()?, [None; MAX_BATCH]);
    let (mut items, mut places, mut count) = ([*first; MAX_BATCH], [None; MAX_BATCH], 1);
    let most = settings::READ_AHEAD_BLOCKS.get() as usize;
    for (fd, location) in waiting
        .into_iter()
        .flatten()
        .rev()
        .take(most.saturating_sub(1))
    {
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
    for (fd, Location { file, block }) in batch
        .misses()
        .zip(places)
        .filter_map(|(is_miss, place)| place.filter(|_| is_miss))
    {
        // The descriptor may have been closed since.
        if descriptors::relation(fd) == Some(file) {
            os_cache::prefetch(fd, block..block + 1);
        }
    }
    Some(())
}
