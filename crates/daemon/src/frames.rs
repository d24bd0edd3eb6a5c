//! Cuts a byte stream into frames, in one buffer that it reuses.

use std::io;
use std::time::Duration;

use mlcache_protocol::{Frame, HEADER_BYTES, Header, Kind, ProtocolError};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;

use crate::buffers::SMALL_BYTES;

/// How long a peer may stall in the middle of a frame, sending or receiving.
pub const STALL_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
}

pub struct FrameReader {
    /// It grows to the largest frame that it has held.
    buffer: Vec<u8>,
    /// The bytes from `start` to `end` have been received but not yet returned.
    start: usize,
    end: usize,
}

impl Default for FrameReader {
    fn default() -> Self {
        Self {
            buffer: vec![0; SMALL_BYTES],
            start: 0,
            end: 0,
        }
    }
}

impl FrameReader {
    /// `None` if the peer closed the stream between two frames. No byte is lost if the call is given up.
    pub async fn next(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Option<Frame<'_>>, ReadError> {
        if self.start == self.end {
            (self.start, self.end) = (0, stream.read(&mut self.buffer).await?);
            if self.end == 0 {
                return Ok(None);
            }
        }
        self.frame(None, stream).await.map(Some)
    }

    /// Takes no room for a frame of any other kind.
    pub async fn next_of(
        &mut self,
        kind: Kind,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Frame<'_>, ReadError> {
        self.frame(Some(kind), stream).await
    }

    async fn frame(
        &mut self,
        only: Option<Kind>,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Frame<'_>, ReadError> {
        self.fill(stream, HEADER_BYTES).await?;
        let head = std::array::from_fn(|byte| self.buffer[self.start + byte]);
        let (header, body_bytes) = Header::decode(&head)?;
        if only.is_some_and(|kind| kind != header.kind) {
            return Err(ProtocolError::Unexpected(header.kind).into());
        }
        self.fill(stream, HEADER_BYTES + body_bytes).await?;
        let body = &self.buffer[self.start + HEADER_BYTES..][..body_bytes];
        self.start += HEADER_BYTES + body_bytes;
        Ok(Frame { header, body })
    }

    async fn fill(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        bytes: usize,
    ) -> io::Result<()> {
        if self.end - self.start >= bytes {
            return Ok(());
        }
        if self.start + bytes > self.buffer.len() {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let rest = async {
            while self.end - self.start < bytes {
                // Memory follows the bytes that come, and not the length that a header claims.
                if self.end == self.buffer.len() {
                    self.buffer.resize(bytes.min(2 * self.end), 0);
                }
                match stream.read(&mut self.buffer[self.end..]).await? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    received => self.end += received,
                }
            }
            Ok(())
        };
        timeout(STALL_LIMIT, rest).await?
    }
}
