//! An accepted connection that is watched for reading only.
//!
//! Tokio's own streams also watch for room to write. On a Unix socket, that wakes the daemon for
//! nothing each time a backend takes a reply.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use socket2::Socket;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, Interest, ReadBuf};
use tokio::time::{Instant, timeout_at};

pub struct Peer(AsyncFd<Socket>);

#[allow(unsafe_code)]
fn watch(socket: Socket, interest: Interest) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: the socket owns its descriptor, and is never reached mutably from here on.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

impl Peer {
    /// The socket must be non-blocking.
    pub fn new(socket: Socket) -> io::Result<Self> {
        watch(socket, Interest::READABLE).map(Self)
    }

    /// Returns how many bytes the socket took.
    pub fn send_now(
        &self,
        parts: &[IoSlice<'_>],
        file: Option<BorrowedFd<'_>>,
    ) -> io::Result<usize> {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut room);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        Ok(sendmsg(
            self.0.get_ref(),
            parts,
            &mut control,
            SendFlags::NOSIGNAL,
        )?)
    }

    /// `limit` counts from the first time that the socket is full.
    pub async fn send(&self, mut bytes: &[u8], limit: Duration) -> io::Result<()> {
        let (socket, mut deadline) = (self.0.get_ref(), None);
        while !bytes.is_empty() {
            match socket.send(bytes) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + limit);
                    let room = watch(socket.try_clone()?, Interest::WRITABLE)?;
                    timeout_at(deadline, room.writable()).await??.retain_ready();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl AsyncRead for Peer {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut guard = ready!(self.0.poll_read_ready(context))?;
            let room = buffer.initialize_unfilled();
            let Ok(received) = guard.try_io(|socket| socket.get_ref().read(room)) else {
                continue;
            };
            let received = received?;
            // A short read has emptied the socket, so another would only fail.
            if (1..room.len()).contains(&received) {
                guard.clear_ready();
            }
            buffer.advance(received);
            return Poll::Ready(Ok(()));
        }
    }
}
