//! Hits without a round trip, in the memory of a level on this host.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;

use mlcache_pool::View;
use mlcache_protocol::{Page, PageRequest, PoolInfo, Source};

use super::tier;
use crate::postgres::ProcessLocal;
use crate::shared::{Epoch, Shared};

struct Opened {
    /// As the sender had heard of it.
    id: NonZeroU64,
    /// `None` if the level would not give one.
    view: Option<(View, Source)>,
}

static OPENED: ProcessLocal<RefCell<Option<Opened>>> = ProcessLocal::new(RefCell::new(None));
/// The relation file for which the view was last used. An idle backend would keep a dead level's memory
/// from being freed, so the view is closed with this file, and the sender has all processes close theirs.
static ANCHOR: ProcessLocal<Cell<c_int>> = ProcessLocal::new(Cell::new(-1));

/// After a hit, `page` has the request's digest. Otherwise it may hold anything.
pub fn read(
    shared: &Shared,
    epoch: Epoch,
    fd: c_int,
    request: &PageRequest,
    page: &mut Page,
) -> Option<Source> {
    let id = shared.link.pool()?;
    let mut opened = OPENED.try_borrow_mut().ok()?;
    ANCHOR.set(fd);
    if opened.as_ref().is_none_or(|opened| opened.id != id) {
        *opened = None;
        let given = tier::ask(shared, epoch, 1, |connection, deadline| {
            connection.pool(deadline)
        })?;
        let view = given.and_then(|(info, file)| {
            let PoolInfo { capacity, source } = info;
            Some((View::new(file, capacity.get())?, source))
        });
        *opened = Some(Opened { id, view });
    }
    let (view, source) = opened.as_ref()?.view.as_ref()?;
    view.read(request, page).then_some(*source)
}

/// Whether the server is on this host, and if so whether it has the page.
pub fn server_has(shared: &Shared, request: &PageRequest) -> Option<bool> {
    let opened = OPENED.try_borrow().ok()?;
    let current = opened
        .as_ref()
        .filter(|opened| Some(opened.id) == shared.link.pool());
    let (view, source) = current?.view.as_ref()?;
    (*source == Source::Server).then(|| view.has(request))
}

/// Whether the whole tier is a level on this host, and that does not have the page.
pub fn tier_lacks(shared: &Shared, request: &PageRequest) -> bool {
    let lacks = |opened: &Opened| {
        Some(opened.id) == shared.link.pool()
            && opened
                .view
                .as_ref()
                .is_some_and(|(view, _)| view.lacks(request))
    };
    shared.link.pool_has_all.load(Relaxed)
        && OPENED
            .try_borrow()
            .is_ok_and(|opened| opened.as_ref().is_some_and(lacks))
}

pub fn closing(fd: c_int) {
    if fd == ANCHOR.get()
        && let Ok(mut opened) = OPENED.try_borrow_mut()
    {
        *opened = None;
    }
}
