//! A scan asks for its next window while it works through the present one, so that it waits for neither the
//! network nor the daemons. The answer stays in the socket of a second connection until it is needed.

use std::cell::Cell;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mlcache_client::MAX_BATCH;
use mlcache_protocol::{Header, Kind, PageRequest, ReadItem};
use zerocopy::IntoBytes;

use super::batch::{Batch, Body};
use super::tier::{self, Lane};
use crate::postgres::ProcessLocal;
use crate::shared::{Epoch, Shared};

pub type Items = ArrayVec<ReadItem, MAX_BATCH>;

/// The misses in an older answer may be hits by now.
const FRESH: Duration = Duration::from_secs(1);
/// After a request in vain, so many windows go without. Two scans that take turns would waste every one.
const WINDOWS_OF_REST: u32 = 32;
/// A failure that comes within this leaves the time for a usual request.
const AT_ONCE: Duration = Duration::from_millis(1);

struct Asked {
    request: Header,
    items: Items,
    at: Instant,
}

static ASKED: ProcessLocal<Cell<Option<Asked>>> = ProcessLocal::new(Cell::new(None));
static RESTING: ProcessLocal<Cell<u32>> = ProcessLocal::new(Cell::new(0));

fn give_up() {
    tier::hang_up(Lane::Early);
    RESTING.set(WINDOWS_OF_REST);
}

pub fn ask(shared: &Shared, epoch: Epoch, items: Items) {
    if ASKED.take().is_some() {
        return give_up();
    }
    if RESTING.replace(RESTING.get().saturating_sub(1)) > 0 {
        return;
    }
    let sent = tier::ask_on(Lane::Early, shared, epoch, 0, |connection, deadline| {
        connection.send(Kind::Read, items.as_bytes(), deadline)
    });
    match sent {
        Some(request) => ASKED.set(Some(Asked {
            request,
            items,
            at: Instant::now(),
        })),
        None => give_up(),
    }
}

/// The answer and its items, if this version of a page is among them. Otherwise what `fetch` brings.
pub fn collect_or(
    shared: &Shared,
    epoch: Epoch,
    needed: &PageRequest,
    body: &mut Body,
    fetch: impl FnOnce(&mut Body) -> Option<(Batch, Items)>,
) -> Option<(Batch, Items)> {
    let Asked { request, items, at } = match ASKED.take() {
        Some(asked) if asked.items.iter().any(|item| item.page == *needed) => asked,
        other => {
            ASKED.set(other);
            return fetch(body);
        }
    };
    if at.elapsed() > FRESH || !tier::is_connected(Lane::Early, epoch) {
        give_up();
        return fetch(body);
    }
    let (body_start, started) = (body.as_ptr().addr(), Instant::now());
    let answers = tier::ask_on(
        Lane::Early,
        shared,
        epoch,
        items.len(),
        |connection, deadline| connection.receive_pages(request, items.len(), body, deadline),
    );
    if let Some(answers) = answers {
        return Some((Batch::of(answers, &items, body_start), items));
    }
    give_up();
    (started.elapsed() < AT_ONCE).then(|| fetch(body))?
}
