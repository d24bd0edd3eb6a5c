//! The server as sessions see it, behind a circuit breaker.
//!
//! A broken connection, a missed deadline or a senseless reply opens the breaker. From then on
//! requests fail at once and touch no socket, and only a background task tries the server, until
//! it answers a ping.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use mlcache_access::{Dialer, Duplex, Rejected};
use mlcache_protocol::{Header, Kind};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::link::{Carriers, Link, Mailbox};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
/// An instance whose link is down tries a read every second.
const STEADY: Duration = Duration::from_secs(3);
/// The least that anything but a read may take: it can be queued behind megabytes of pages.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(1);

/// For reads, and for all else.
type Streams = (Box<dyn Duplex>, Box<dyn Duplex>);

pub struct Upstream {
    pub dialer: Dialer,
    read_timeout: Duration,
    /// Reads have a connection to themselves, so that they never queue behind demotions.
    reads: Arc<Link>,
    bulk: Arc<Link>,
    trips: mpsc::Sender<anyhow::Error>,
}

impl Upstream {
    /// Returns after the first attempt to connect, however that went.
    pub async fn start(dialer: Dialer, read_timeout: Duration) -> Arc<Self> {
        let (trips, tripped) = mpsc::channel(1);
        let upstream = Arc::new(Self {
            dialer,
            read_timeout,
            reads: Arc::default(),
            bulk: Arc::default(),
            trips,
        });
        let first = upstream.connect().await;
        tokio::spawn(upstream.clone().maintain(first, tripped));
        upstream
    }

    /// Sends a frame that has no reply, or drops it.
    pub fn post(&self, header: Header, body: impl FnOnce(&mut Vec<u8>)) {
        self.bulk.send(header, body, None);
    }

    /// Sends a request and puts its reply's body in `reply`. `None` if the server is unavailable.
    pub async fn call(
        &self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        mailbox: &Arc<Mailbox>,
        reply: &mut Vec<u8>,
    ) -> Option<Kind> {
        let link = match header.kind {
            Kind::Read => &self.reads,
            _ => &self.bulk,
        };
        link.send(header, body, Some(mailbox))?;
        // A late reply closes the link, and that ends this wait.
        mailbox.receive(reply).await
    }

    pub fn trip(&self, cause: anyhow::Error) {
        // If the channel is full, an earlier cause is already opening the breaker.
        let _ = self.trips.try_send(cause);
    }

    fn control_timeout(&self) -> Duration {
        self.read_timeout.max(CONTROL_TIMEOUT)
    }

    /// The log says once that the server went away, and once that it is back. One that answers a greeting
    /// and then fails again at once has not been back.
    async fn maintain(
        self: Arc<Self>,
        mut attempt: anyhow::Result<Streams>,
        mut tripped: mpsc::Receiver<anyhow::Error>,
    ) {
        let server = &self.dialer.server;
        let (mut is_away, mut rejection, mut pause) = (false, None, FIRST_RETRY);
        if attempt.is_ok() {
            info!(%server, "connected to the server");
        }
        loop {
            let cause = match attempt {
                Err(cause) => cause,
                Ok(streams) => {
                    let mut carrying = pin!(self.carry(streams, &mut tripped));
                    match timeout(STEADY, &mut carrying).await {
                        Ok(cause) => cause,
                        Err(_) => {
                            if is_away {
                                info!(%server, "the server is back");
                            }
                            (is_away, rejection, pause) = (false, None, FIRST_RETRY);
                            carrying.await
                        }
                    }
                }
            };
            self.reads.close();
            self.bulk.close();
            let (text, rejected) = (format!("{cause:#}"), cause.downcast::<Rejected>().ok());
            if !is_away || rejected.is_some() && rejected != rejection {
                warn!(%server, cause = ?text, "the server is unavailable; reads miss until it is back");
                (is_away, rejection) = (true, rejected);
            }
            sleep(pause).await;
            pause = LONGEST_RETRY.min(pause * 2);
            attempt = self.connect().await;
        }
    }

    /// Returns what opened the breaker.
    async fn carry(
        &self,
        (reads, bulk): Streams,
        tripped: &mut mpsc::Receiver<anyhow::Error>,
    ) -> anyhow::Error {
        while tripped.try_recv().is_ok() {}
        let mut tasks = Carriers::new();
        self.reads.carry(reads, self.read_timeout, &mut tasks);
        self.bulk.carry(bulk, self.control_timeout(), &mut tasks);
        tokio::select! {
            Some(ended) = tasks.join_next() => ended.map_or_else(Into::into, |Err(cause)| cause),
            Some(cause) = tripped.recv() => cause,
        }
    }

    /// On success, the breaker is closed and the links are open.
    async fn connect(&self) -> anyhow::Result<Streams> {
        let both = async { tokio::try_join!(self.dialer.dial(), self.dialer.dial()) };
        let streams = timeout(CONTROL_TIMEOUT, both)
            .await
            .context("it does not answer")??;
        self.reads.open();
        self.bulk.open();
        Ok(streams)
    }
}
