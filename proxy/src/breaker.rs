//! The server as sessions see it, behind a circuit breaker.
//!
//! A broken connection, a missed deadline or a senseless reply opens the breaker. From then on
//! requests fail at once and touch no socket, and only a background task tries the server, until
//! it answers a ping.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use mlcache_config::HostPort;
use mlcache_daemon::FrameReader;
use mlcache_protocol::{Header, InstanceId, Kind};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::link::{Carriers, Link, Mailbox};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(500);
/// The least that anything but a read may take: it can be queued behind megabytes of pages.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Upstream {
    pub server: HostPort,
    read_timeout: Duration,
    /// Reads have a connection to themselves, so that they never queue behind demotions.
    reads: Arc<Link>,
    bulk: Arc<Link>,
    trips: mpsc::Sender<anyhow::Error>,
}

impl Upstream {
    /// Returns after the first attempt to connect, however that went.
    pub async fn start(server: HostPort, read_timeout: Duration) -> Arc<Self> {
        let (trips, tripped) = mpsc::channel(1);
        let upstream = Arc::new(Self {
            server,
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

    async fn maintain(
        self: Arc<Self>,
        mut attempt: anyhow::Result<(TcpStream, TcpStream)>,
        mut tripped: mpsc::Receiver<anyhow::Error>,
    ) {
        loop {
            let cause = match attempt {
                Err(cause) => cause,
                Ok((reads, bulk)) => {
                    info!(server = %self.server, "connected to the server");
                    while tripped.try_recv().is_ok() {}
                    let mut tasks = Carriers::new();
                    self.reads.carry(reads, self.read_timeout, &mut tasks);
                    self.bulk.carry(bulk, self.control_timeout(), &mut tasks);
                    tokio::select! {
                        Some(ended) = tasks.join_next() => ended.map_or_else(Into::into, |Err(cause)| cause),
                        Some(cause) = tripped.recv() => cause,
                    }
                }
            };
            self.reads.close();
            self.bulk.close();
            let cause = format!("{cause:#}");
            warn!(server = %self.server, ?cause, "the server is unavailable; reads miss until it is back");
            attempt = Ok(self.reconnect().await);
        }
    }

    async fn reconnect(&self) -> (TcpStream, TcpStream) {
        let mut pause = FIRST_RETRY;
        loop {
            sleep(pause).await;
            if let Ok(streams) = self.connect().await {
                return streams;
            }
            pause = LONGEST_RETRY.min(pause * 2);
        }
    }

    /// On success, the breaker is closed and the links are open.
    async fn connect(&self) -> anyhow::Result<(TcpStream, TcpStream)> {
        let both = async { tokio::try_join!(self.greet(), self.greet()) };
        let streams = timeout(CONTROL_TIMEOUT, both)
            .await
            .context("it does not answer")??;
        self.reads.open();
        self.bulk.open();
        Ok(streams)
    }

    /// A frozen server still accepts connections, so only its answer shows that it is there.
    async fn greet(&self) -> anyhow::Result<TcpStream> {
        let mut stream = TcpStream::connect(self.server.as_str()).await?;
        stream.set_nodelay(true)?;
        let ping = Header {
            kind: Kind::Ping,
            request: 0,
            instance: InstanceId::default(),
        };
        stream.write_all(&ping.encode(0)).await?;
        let mut frames = FrameReader::default();
        let reply = frames.next(&mut stream).await?.map(|frame| frame.header);
        ensure!(
            reply == Some(ping.reply(Kind::Pong)),
            "it did not answer a ping with a pong"
        );
        Ok(stream)
    }
}
