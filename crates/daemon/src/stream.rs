//! An accepted connection, with or without TLS.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use mlcache_access::{Duplex, TlsAcceptor, buffered};
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::peer::Peer;

/// The first byte of a client's handshake.
const TLS_HANDSHAKE: u8 = 0x16;

pub enum Stream {
    Plain(Peer),
    Tls(Box<dyn Duplex>),
}

impl Stream {
    /// A client that does not speak TLS gets a plain stream, on which it can be told that it must.
    pub async fn over_tcp(stream: TcpStream, tls: Option<&TlsAcceptor>) -> io::Result<Self> {
        let mut first = [0];
        if let Some(tls) = tls
            && stream.peek(&mut first).await? == 1
            && first == [TLS_HANDSHAKE]
        {
            return Ok(Self::Tls(Box::new(tls.accept(buffered(stream)).await?)));
        }
        Peer::new(stream.into_std()?.into()).map(Self::Plain)
    }

    pub fn peer(&self) -> Option<&Peer> {
        match self {
            Self::Plain(peer) => Some(peer),
            Self::Tls(_) => None,
        }
    }

    pub async fn send(&mut self, bytes: &[u8], limit: Duration) -> io::Result<()> {
        match self {
            _ if bytes.is_empty() => Ok(()),
            Self::Plain(peer) => peer.send(bytes, limit).await,
            Self::Tls(stream) => {
                let whole = async {
                    stream.write_all(bytes).await?;
                    stream.flush().await
                };
                timeout(limit, whole).await?
            }
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(peer) => Pin::new(peer).poll_read(context, buffer),
            Self::Tls(stream) => Pin::new(stream).poll_read(context, buffer),
        }
    }
}
