//! Accepts connections and answers their frames in order. One's fault closes that one only.

use std::sync::Arc;
use std::time::Duration;

use mlcache_protocol::{Frame, Header, InstanceId, Kind, Notice, ProtocolError};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{debug, warn};

use crate::frames::STALL_LIMIT;
use crate::peer::Peer;
use crate::{FrameReader, Listener, ReadError};

const MAX_CONNECTIONS: usize = 16_384;
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

/// The state of one connection.
pub trait Session: Send + 'static {
    /// Appends the reply, if the frame has one. An error closes the connection.
    fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Vec<u8>,
    ) -> impl Future<Output = Result<(), ProtocolError>> + Send;
}

/// Appends the reply to a request that cannot be served now.
pub fn refuse(request: Header, reply: &mut Vec<u8>, reason: impl ToString) {
    let reason = reason.to_string();
    request
        .reply(Kind::Refused)
        .write_message(reply, &Notice { reason });
}

/// Serves until `shutdown` resolves, and then closes the listeners.
pub async fn serve<S: Session>(
    listeners: Vec<Listener>,
    new_session: impl Fn() -> S + Clone + Send + 'static,
    shutdown: impl Future<Output = ()>,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut accepting = JoinSet::new();
    for listener in listeners {
        accepting.spawn(accept(listener, new_session.clone(), places.clone()));
    }
    shutdown.await;
    accepting.shutdown().await;
}

async fn accept<S: Session>(
    listener: Listener,
    new_session: impl Fn() -> S,
    places: Arc<Semaphore>,
) {
    loop {
        let mut stream = match listener.accept().await {
            Ok(stream) => stream,
            Err(error) => {
                warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            dismiss(
                &stream,
                format!("the limit of {MAX_CONNECTIONS} connections is reached"),
            )
            .await;
            continue;
        };
        let session = new_session();
        tokio::spawn(async move {
            match converse(&mut stream, session).await {
                Ok(()) => {}
                Err(ReadError::Io(error)) => debug!(%error, "lost a connection"),
                Err(ReadError::Protocol(error)) => dismiss(&stream, error.to_string()).await,
            }
            drop(place);
        });
    }
}

async fn converse(stream: &mut Peer, mut session: impl Session) -> Result<(), ReadError> {
    let (mut frames, mut reply) = (FrameReader::default(), Vec::new());
    while let Some(frame) = frames.next(stream).await? {
        reply.clear();
        match frame.header.kind {
            Kind::Ping => frame.header.reply(Kind::Pong).write(&mut reply, &[]),
            _ => session.handle(frame, &mut reply).await?,
        }
        stream.send(&reply, STALL_LIMIT).await?;
    }
    Ok(())
}

async fn dismiss(stream: &Peer, reason: String) {
    warn!(?reason, "closing a connection");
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
