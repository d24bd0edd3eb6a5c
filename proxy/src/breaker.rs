//! One server as sessions see it, behind a circuit breaker.
//!
//! A broken connection, a server that falls silent or a senseless reply opens the breaker. From then on
//! requests fail at once and touch no socket, and only a background task tries the server, until
//! it answers a ping.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use mlcache_access::{Dialer, Duplex, Rejected, dial_socket};
use mlcache_protocol::{Header, Kind};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::link::{Carriers, Link, Mailbox, Unsent};
use crate::ring::mix;
use crate::server_pool::ServerPool;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
/// For one of several servers that lets the proxy in and then fails. Each return moves its pages.
const LONGEST_PROBATION: Duration = Duration::from_secs(10);
/// An instance whose link is down tries a read every second.
const STEADY: Duration = Duration::from_secs(3);
/// The least that anything but a read may take: it can be queued behind megabytes of pages.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(1);

/// For reads, and for all else.
type Streams = (Box<dyn Duplex>, Box<dyn Duplex>);

/// How to reach a server.
#[derive(Clone)]
pub enum Transport {
    Tcp(Arc<Dialer>),
    Socket(PathBuf),
}

#[derive(Clone)]
pub struct Route {
    pub transport: Transport,
    /// Empty for a socket, and while the name cannot be looked up.
    pub at: Vec<SocketAddr>,
    /// For people: as the flag has it, unless that names several.
    pub name: String,
    /// There is no other server to stand in for it.
    pub is_alone: bool,
    pub read_timeout: Duration,
}

pub struct Upstream {
    /// What every proxy knows it by.
    pub address: String,
    /// A hash of that.
    pub seed: u64,
    route: Mutex<Route>,
    pub requests: AtomicU64,
    pub outages: AtomicU64,
    /// Pages that were not asked for, since too many were on their way.
    pub shed_pages: AtomicU64,
    pub pool: ServerPool,
    is_up: AtomicBool,
    maintenance: OnceLock<AbortHandle>,
    /// Reads have a connection to themselves, so that they never queue behind demotions.
    reads: Arc<Link>,
    bulk: Arc<Link>,
    trips: mpsc::Sender<anyhow::Error>,
}

impl Upstream {
    /// Returns after the first attempt to connect, however that went.
    pub async fn start(address: String, route: Route) -> Arc<Self> {
        let (trips, tripped) = mpsc::channel(1);
        let upstream = Arc::new(Self {
            seed: address
                .bytes()
                .fold(0, |hash, byte| mix(hash ^ u64::from(byte))),
            address,
            route: Mutex::new(route.clone()),
            requests: AtomicU64::new(0),
            outages: AtomicU64::new(0),
            shed_pages: AtomicU64::new(0),
            pool: ServerPool::default(),
            is_up: AtomicBool::new(false),
            maintenance: OnceLock::new(),
            reads: Arc::default(),
            bulk: Arc::default(),
            trips,
        });
        upstream.set_route(route);
        let first = upstream.connect().await;
        upstream
            .maintenance
            .get_or_init(|| tokio::spawn(upstream.clone().maintain(first, tripped)).abort_handle());
        upstream
    }

    /// For good.
    pub fn stop(&self) {
        self.maintenance.get().inspect(|task| task.abort());
        self.close();
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn name(&self) -> String {
        self.route.lock().name.clone()
    }

    pub fn set_route(&self, route: Route) {
        self.reads.set_limit(route.read_timeout);
        self.bulk.set_limit(route.read_timeout.max(CONTROL_TIMEOUT));
        *self.route.lock() = route;
    }

    fn close(&self) {
        self.outages
            .fetch_add(self.is_up.swap(false, Relaxed).into(), Relaxed);
        self.reads.close();
        self.bulk.close();
    }

    /// Sends a frame that has no reply, or drops it.
    pub fn post(&self, header: Header, body: impl FnOnce(&mut Vec<u8>)) {
        let _dropped = self.bulk.send(header, body, None);
    }

    /// If it is sent, the mailbox gets the reply, or word that there will be none. `pages` are those that it asks for.
    pub fn request(
        &self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        mailbox: &Arc<Mailbox>,
        pages: usize,
    ) -> Result<(), Unsent> {
        let link = match header.kind {
            Kind::Read => &self.reads,
            _ => &self.bulk,
        };
        let outcome = link.send(header, body, Some((mailbox, pages)));
        match outcome {
            Ok(()) => self.requests.fetch_add(1, Relaxed),
            Err(Unsent::Busy) => self.shed_pages.fetch_add(pages as u64, Relaxed),
            Err(Unsent::Closed) => 0,
        };
        outcome
    }

    /// Returns whether [`Self::pool`] is the one of this id now.
    pub async fn fetch_pool(&self, id: NonZeroU64) -> bool {
        let Transport::Socket(path) = self.route.lock().transport.clone() else {
            return false;
        };
        self.pool.fetch(id, path).await
    }

    pub fn trip(&self, cause: anyhow::Error) {
        // If the channel is full, an earlier cause is already opening the breaker.
        let _ = self.trips.try_send(cause);
    }

    /// The log says once that the server went away, and once that it is back. One that answers a greeting
    /// and then fails again at once has not been back.
    async fn maintain(
        self: Arc<Self>,
        mut attempt: anyhow::Result<Streams>,
        mut tripped: mpsc::Receiver<anyhow::Error>,
    ) {
        let server = &self.name();
        let (mut is_away, mut rejection, mut pause) = (false, None, FIRST_RETRY);
        if attempt.is_ok() {
            info!(%server, "connected to the server");
        }
        loop {
            let is_on_probation = attempt.is_ok() && !self.route.lock().is_alone;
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
            self.close();
            let (text, rejected) = (format!("{cause:#}"), cause.downcast::<Rejected>().ok());
            if !is_away || rejected.is_some() && rejected != rejection {
                warn!(%server, cause = ?text, "the server is unavailable; reads miss until it is back");
                (is_away, rejection) = (true, rejected);
            }
            sleep(pause).await;
            pause = (pause * 2).min(if is_on_probation {
                LONGEST_PROBATION
            } else {
                LONGEST_RETRY
            });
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
        self.reads.carry(reads, &mut tasks);
        self.bulk.carry(bulk, &mut tasks);
        tokio::select! {
            Some(ended) = tasks.join_next() => ended.map_or_else(Into::into, |Err(cause)| cause),
            Some(cause) = tripped.recv() => cause,
        }
    }

    /// On success, the breaker is closed and the links are open.
    async fn connect(&self) -> anyhow::Result<Streams> {
        let Route { transport, at, .. } = self.route.lock().clone();
        let dial = || async {
            match &transport {
                Transport::Tcp(dialer) => dialer.dial_at(&at).await,
                Transport::Socket(path) => dial_socket(path).await,
            }
        };
        let both = async { tokio::try_join!(dial(), dial()) };
        let streams = timeout(CONTROL_TIMEOUT, both)
            .await
            .context("it does not answer")??;
        self.reads.open();
        self.bulk.open();
        self.is_up.store(true, Relaxed);
        Ok(streams)
    }
}
