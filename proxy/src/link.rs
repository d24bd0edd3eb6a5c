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

/// Beyond this many unsent bytes, frames without a reply are dropped. Requests get as much again, so
/// that one instance's flood of pages costs no other its link.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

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
    /// For a reply.
    limit: Duration,
    backlog: Vec<u8>,
    last_request: u64,
    /// At most one for each session, with the time when it was queued.
    waiting: HashMap<u64, (Arc<Mailbox>, Instant)>,
}

impl Link {
    /// Queues a frame under a new id. `None` if the link is closed or too far behind.
    pub fn send(
        &self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        reply_to: Option<&Arc<Mailbox>>,
    ) -> Option<()> {
        let mut state = self.state.lock();
        if !state.open || state.backlog.len() > MAX_BACKLOG_BYTES << reply_to.iter().count() {
            return None;
        }
        state.last_request += 1;
        let request = state.last_request;
        Header { request, ..header }.write_with(&mut state.backlog, body);
        if let Some(mailbox) = reply_to {
            mailbox.letter.lock().kind = None;
            state
                .waiting
                .insert(request, (mailbox.clone(), Instant::now()));
        }
        self.has_backlog.notify_one();
        Some(())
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
        for (_, (mailbox, _)) in state.waiting.drain() {
            mailbox.deliver(None, &[]);
        }
    }

    /// Starts tasks that move frames both ways. One of them ends when the connection fails, or a
    /// reply takes longer than the limit.
    pub fn carry(self: &Arc<Self>, stream: Box<dyn Duplex>, tasks: &mut Carriers) {
        let (from_server, to_server) = tokio::io::split(stream);
        tasks.spawn(self.clone().write(to_server));
        tasks.spawn(self.clone().read(from_server));
        tasks.spawn(self.clone().watch());
    }

    /// One timer serves all requests. A timer for each would cost each a system call.
    async fn watch(self: Arc<Self>) -> anyhow::Result<Infallible> {
        loop {
            let limit = self.state.lock().limit;
            let oldest = self.state.lock().waiting.values().map(|&(_, at)| at).min();
            let deadline = oldest.unwrap_or_else(Instant::now) + limit;
            ensure!(
                oldest.is_none() || Instant::now() < deadline,
                "it did not answer within {limit:?}"
            );
            sleep_until(deadline).await;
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
            if let Some((mailbox, _)) = self.state.lock().waiting.remove(&frame.header.request) {
                mailbox.deliver(Some(frame.header.kind), frame.body);
            }
        }
    }
}
