//! Accepts connections and answers their frames, in order unless a reply is deferred. One's fault closes that one only.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlcache_protocol::{Frame, Header, InstanceId, Kind, Notice, ProtocolError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use crate::frames::STALL_LIMIT;
use crate::listener::Accepted;
use crate::stream::Stream;
use crate::{FrameReader, Listener, ReadError, Reply, Threads, buffers};

pub const DEFAULT_MAX_CONNECTIONS: u32 = 16_384;
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
/// For the TLS handshake, and again for the token.
const GREETING_LIMIT: Duration = Duration::from_secs(5);
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);
/// A connection lets the others go first once it has moved this many bytes, or a control message.
const TURN_BYTES: usize = 256 << 10;
/// Handling a frame is at least as much work as moving this many.
const LEAST_FRAME_BYTES: usize = 4 << 10;

/// The state of one connection.
pub trait Session: Send + 'static {
    /// Appends the reply, if the frame has one. An error closes the connection.
    fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> impl Future<Output = Result<(), ProtocolError>> + Send;
}

/// Who wants a session. A caller over TCP who gets none without a token is asked for one.
#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// The socket's permissions have let it in.
    Local {
        is_owner: bool,
    },
    Anonymous,
    WithToken(&'a [u8]),
}

/// Appends the reply to a request that cannot be served now.
pub fn refuse(request: Header, reply: &mut Vec<u8>, reason: impl ToString) {
    let reason = reason.to_string();
    request
        .reply(Kind::Refused)
        .write_message(reply, &Notice { reason });
}

/// Serves until `shutdown` resolves, and then closes the listeners. Each has its own connections, so
/// that strangers at a port cannot lock out the host's own instances.
pub async fn serve<S: Session>(
    listeners: Vec<Listener>,
    threads: Threads,
    max_connections: u32,
    admit: impl Fn(Caller<'_>) -> Option<S> + Send + Sync + 'static,
    shutdown: impl Future<Output = ()>,
) {
    let door = Arc::new(Door {
        threads,
        max_connections,
        admit,
    });
    let mut accepting = JoinSet::new();
    for listener in listeners {
        accepting.spawn(door.clone().accept(listener));
    }
    shutdown.await;
    accepting.shutdown().await;
}

struct Door<A> {
    threads: Threads,
    max_connections: u32,
    admit: A,
}

/// Why a connection ends early.
#[derive(Debug, thiserror::Error)]
enum Ending {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("the limit of {0} connections is reached")]
    Full(u32),
    #[error("this server needs TLS; give --tls-ca")]
    NeedsTls,
    #[error("this server needs a token; give --token-file")]
    NeedsToken,
    #[error("the token is not known here")]
    WrongToken,
    #[error("no token is taken on this connection")]
    UnwantedToken,
}

impl<S: Session, A: Fn(Caller<'_>) -> Option<S> + Send + Sync + 'static> Door<A> {
    async fn accept(self: Arc<Self>, listener: Listener) {
        let places = Arc::new(Semaphore::new(self.max_connections as usize));
        loop {
            match listener.accept().await {
                Ok(accepted) => match places.clone().try_acquire_owned() {
                    Ok(place) => self.threads.spawn(self.clone().attend(accepted, place)),
                    // A handshake would take time and memory that nothing bounds.
                    Err(_) => {
                        if let Ok(mut stream) = accepted.without_tls().open().await {
                            dismiss(&mut stream, Ending::Full(self.max_connections)).await;
                        }
                    }
                },
                Err(error) => {
                    warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    async fn attend(self: Arc<Self>, accepted: Accepted, _place: OwnedSemaphorePermit) {
        let (caller, needs_tls) = (accepted.caller(), accepted.needs_tls());
        // The handshake's state is large, and would otherwise be part of every connection's task.
        let opened = Box::pin(timeout(GREETING_LIMIT, accepted.open())).await;
        let mut stream = match opened.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => stream,
            Err(error) => return complain(&format!("the TLS handshake failed: {error}")),
        };
        let outcome = match stream {
            Stream::Plain(_) if needs_tls => Err(Ending::NeedsTls),
            _ => self.converse(&mut stream, caller).await,
        };
        match outcome {
            Ok(()) => {}
            Err(Ending::Read(ReadError::Io(error))) => debug!(%error, "lost a connection"),
            Err(ending) => dismiss(&mut stream, ending).await,
        }
    }

    async fn converse(&self, stream: &mut Stream, caller: Caller<'static>) -> Result<(), Ending> {
        let mut frames = FrameReader::default();
        let mut session = match (self.admit)(caller) {
            Some(session) => session,
            None => self.ask_for_token(stream, &mut frames).await?,
        };
        let (mut bytes, mut moved, mut deferred) = (Vec::new(), 0, JoinSet::<Vec<u8>>::new());
        loop {
            let next = tokio::select! {
                biased;
                Some(made) = deferred.join_next(), if !deferred.is_empty() => {
                    let made = made.map_err(|failure| ReadError::Io(failure.into()))?;
                    stream.send(&made, STALL_LIMIT).await.map_err(ReadError::from)?;
                    continue;
                }
                next = frames.next(stream) => next?,
            };
            let Some(frame) = next else { break };
            bytes.clear();
            let mut reply = Reply {
                bytes: &mut bytes,
                peer: stream.peer(),
                sent: 0,
                deferred: &mut deferred,
            };
            match frame.header.kind {
                Kind::Ping => frame.header.reply(Kind::Pong).write(&mut reply, &[]),
                Kind::Hello => return Err(Ending::UnwantedToken),
                _ => (session.handle(frame, &mut reply).await).map_err(ReadError::from)?,
            }
            moved += match frame.header.kind {
                Kind::Report | Kind::GetStatus | Kind::GetTrace => TURN_BYTES,
                _ => LEAST_FRAME_BYTES.max(frame.body.len() + reply.sent + reply.len()),
            };
            stream
                .send(&bytes, STALL_LIMIT)
                .await
                .map_err(ReadError::from)?;
            buffers::give_back(&mut bytes);
            if moved >= TURN_BYTES {
                moved = 0;
                yield_now().await;
            }
        }
        Ok(())
    }

    async fn ask_for_token(
        &self,
        stream: &mut Stream,
        frames: &mut FrameReader,
    ) -> Result<S, Ending> {
        let first = timeout(GREETING_LIMIT, frames.next_of(Kind::Hello, stream)).await;
        let hello = match first {
            Err(_) | Ok(Err(ReadError::Protocol(ProtocolError::Unexpected(_)))) => {
                Err(Ending::NeedsToken)
            }
            Ok(first) => Ok(first?),
        }?;
        let session = (self.admit)(Caller::WithToken(hello.body)).ok_or(Ending::WrongToken)?;
        let pong = hello.header.reply(Kind::Pong).encode(0);
        stream
            .send(&pong, GREETING_LIMIT)
            .await
            .map_err(ReadError::from)?;
        Ok(session)
    }
}

async fn dismiss(stream: &mut Stream, ending: Ending) {
    let reason = ending.to_string();
    complain(&reason);
    let header = Header {
        kind: Kind::Fatal,
        request: 0,
        instance: InstanceId::default(),
    };
    let mut frame = Vec::new();
    header.write_message(&mut frame, &Notice { reason });
    // The peer may have stopped listening.
    let _ = stream.send(&frame, FAREWELL_LIMIT).await;
}

/// A thread warns once a second at most, so that strangers cannot fill the log.
fn complain(reason: &str) {
    thread_local! {
        static WARNED_AT: Cell<Option<Instant>> = const { Cell::new(None) };
    }
    if WARNED_AT
        .get()
        .is_some_and(|at| at.elapsed() < Duration::from_secs(1))
    {
        return debug!(?reason, "closing a connection");
    }
    WARNED_AT.set(Some(Instant::now()));
    warn!(?reason, "closing a connection");
}
