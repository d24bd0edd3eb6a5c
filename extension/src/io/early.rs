//! A scan asks for its next window while it works through the present one, so that it waits for neither the
//! network nor the daemons. The answer stays in the socket of a second connection until it is needed.

use std::cell::Cell;

use arrayvec::ArrayVec;
use mlcache_client::MAX_BATCH;
use mlcache_protocol::{Header, Kind, PageRequest, ReadItem};
use zerocopy::IntoBytes;

use super::batch::{Batch, Body};
use super::tier::{self, Lane};
use crate::postgres::ProcessLocal;
use crate::shared::{Epoch, Shared};

pub type Items = ArrayVec<ReadItem, MAX_BATCH>;

static ASKED: ProcessLocal<Cell<Option<(Header, Items)>>> = ProcessLocal::new(Cell::new(None));

/// An earlier answer that nobody has collected goes with its connection.
pub fn ask(shared: &Shared, epoch: Epoch, items: Items) {
    if ASKED.take().is_some() {
        tier::hang_up(Lane::Early);
    }
    let request = tier::ask_on(
        Lane::Early,
        shared,
        epoch,
        items.len(),
        |connection, deadline| connection.send(Kind::Read, items.as_bytes(), deadline),
    );
    ASKED.set(request.map(|request| (request, items)));
}

/// The answer and its items, if this version of a page is among them.
pub fn collect(
    shared: &Shared,
    epoch: Epoch,
    needed: &PageRequest,
    body: &mut Body,
) -> Option<(Batch, Items)> {
    let (request, items) = ASKED.take()?;
    if !items.iter().any(|item| item.page == *needed) {
        ASKED.set(Some((request, items)));
        return None;
    }
    tier::is_connected(Lane::Early, epoch).then_some(())?;
    let body_start = body.as_ptr().addr();
    let answers = tier::ask_on(
        Lane::Early,
        shared,
        epoch,
        items.len(),
        |connection, deadline| connection.receive_pages(request, items.len(), body, deadline),
    )?;
    Some((Batch::of(answers, &items, body_start), items))
}
