//! One connection to the server that many sessions use at once. Requests get new ids, go out in
//! batches, and are matched with their replies in whatever order those come.

use std::convert::Infallible;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use foldhash::HashMap;
use mlcache_access::Duplex;
use mlcache_daemon::{FrameReader, buffers};
use mlcache_protocol::{Header, Kind, Notice};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::window::Window;

/// Beyond this many unsent bytes, frames without a reply are dropped. Requests get as much again, so
/// that one instance's flood of pages costs no other its link.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

/// One request may wait this long while the server answers others.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub type Carriers = JoinSet<anyhow::Result<Infallible>>;

/// Where one session's replies arrive. It is reused, so that a request allocates nothing.
#[derive(Default)]
pub struct Mailbox {
    letter: Mutex<Letter>,
    arrived: Notify,
}

#[derive(Default)]
struct Letter {
    /// `Some(None)` if the link closed first.
    kind: Option<Option<Kind>>,
    body: Vec<u8>,
}

impl Mailbox {
    /// Waits for the reply, and swaps its body into `body`. `None` if there will be none.
    pub async fn receive(&self, body: &mut Vec<u8>) -> Option<Kind> {
        loop {
            {
                let mut letter = self.letter.lock();
                if let Some(kind) = letter.kind.take() {
                    mem::swap(&mut letter.body, body);
                    return kind;
                }
            }
            self.arrived.notified().await;
        }
    }

    fn deliver(&self, kind: Option<Kind>, body: &[u8]) {
        let mut letter = self.letter.lock();
        letter.kind = Some(kind);
        buffers::make_room(&mut letter.body, body.len());
        letter.body.extend_from_slice(body);
        self.arrived.notify_one();
    }
}

#[derive(Default)]
pub struct Link {
    state: Mutex<State>,
    has_backlog: Notify,
}

#[derive(Default)]
struct State {
    open: bool,
    /// How long the server may be silent while it owes a reply.
    limit: Duration,
    backlog: Vec<u8>,
    last_request: u64,
    /// At most one for each session.
    waiting: HashMap<u64, Waiting>,
    window: Window,
    /// When the server last answered a request.
    heard_at: Option<Instant>,
}

struct Waiting {
    mailbox: Arc<Mailbox>,
    sent_at: Instant,
    pages: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unsent {
    Closed,
    /// Too much is on its way already.
    Busy,
}

impl Link {
    /// Queues a frame under a new id. A request comes with its mailbox, and the number of pages that it asks for.
    pub fn send(
        &self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        reply_to: Option<(&Arc<Mailbox>, usize)>,
    ) -> Result<(), Unsent> {
        let mut state = self.state.lock();
        if !state.open {
            return Err(Unsent::Closed);
        }
        if state.backlog.len() > MAX_BACKLOG_BYTES << reply_to.iter().count()
            || reply_to.is_some_and(|(_, pages)| pages > 0 && !state.window.enter(pages))
        {
            return Err(Unsent::Busy);
        }
        state.last_request += 1;
        let request = state.last_request;
        Header { request, ..header }.write_with(&mut state.backlog, body);
        if let Some((mailbox, pages)) = reply_to {
            mailbox.letter.lock().kind = None;
            let (mailbox, sent_at) = (mailbox.clone(), Instant::now());
            state.waiting.insert(
                request,
                Waiting {
                    mailbox,
                    sent_at,
                    pages,
                },
            );
        }
        self.has_backlog.notify_one();
        Ok(())
    }

    pub fn set_limit(&self, limit: Duration) {
        self.state.lock().limit = limit;
    }

    pub fn open(&self) {
        self.state.lock().open = true;
    }

    /// Fails all that is unsent or unanswered.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.open = false;
        state.backlog.clear();
        state.window = Window::default();
        for (_, Waiting { mailbox, .. }) in state.waiting.drain() {
            mailbox.deliver(None, &[]);
        }
    }

    /// Starts tasks that move frames both ways. One of them ends when the connection fails, or the
    /// server owes a reply and has been silent for longer than the limit.
    pub fn carry(self: &Arc<Self>, stream: Box<dyn Duplex>, tasks: &mut Carriers) {
        let (from_server, to_server) = tokio::io::split(stream);
        tasks.spawn(self.clone().write(to_server));
        tasks.spawn(self.clone().read(from_server));
        tasks.spawn(self.clone().watch());
    }

    /// A server that is still sending is slow, not dead. One timer serves all requests, since a timer for each
    /// would cost each a system call.
    async fn watch(self: Arc<Self>) -> anyhow::Result<Infallible> {
        let mut was_overdue = false;
        loop {
            let (limit, oldest, heard_at) = {
                let state = self.state.lock();
                let oldest = state.waiting.values().map(|waiting| waiting.sent_at).min();
                (state.limit, oldest, state.heard_at)
            };
            let (now, longest) = (Instant::now(), limit.max(LONGEST_WAIT));
            let oldest = oldest.unwrap_or(now);
            ensure!(
                now < oldest + longest + limit,
                "it did not answer within {longest:?}"
            );
            let deadline = heard_at.map_or(oldest, |heard_at| heard_at.max(oldest)) + limit;
            ensure!(
                now < deadline || !was_overdue,
                "it did not answer within {limit:?}"
            );
            // If the proxy itself was kept from running, the answer may lie unread. It gets one more turn.
            was_overdue = now >= deadline;
            sleep_until(deadline.max(now + Duration::from_millis(1))).await;
        }
    }

    async fn write(
        self: Arc<Self>,
        mut stream: impl AsyncWrite + Unpin,
    ) -> anyhow::Result<Infallible> {
        let mut batch = Vec::new();
        loop {
            self.has_backlog.notified().await;
            mem::swap(&mut batch, &mut self.state.lock().backlog);
            stream.write_all(&batch).await?;
            stream.flush().await?;
            batch.clear();
        }
    }

    async fn read(
        self: Arc<Self>,
        mut stream: impl AsyncRead + Unpin,
    ) -> anyhow::Result<Infallible> {
        let mut frames = FrameReader::default();
        loop {
            let frame = frames
                .next(&mut stream)
                .await?
                .context("it closed the connection")?;
            if frame.header.kind == Kind::Fatal {
                bail!(
                    "it closed the connection: {}",
                    frame.message::<Notice>()?.reason
                );
            }
            let (mut state, now) = (self.state.lock(), Instant::now());
            if let Some(Waiting {
                mailbox,
                sent_at,
                pages,
            }) = state.waiting.remove(&frame.header.request)
            {
                state.heard_at = Some(now);
                state.window.leave(pages, sent_at, now);
                mailbox.deliver(Some(frame.header.kind), frame.body);
            }
        }
    }
}
