//! A non-blocking socket, used in a blocking way until a deadline. Signals do not extend it.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::Error;

pub struct Stream {
    socket: Socket,
    /// Ends a wait early. It is asked before each, and after a signal.
    pub is_cancelled: fn() -> bool,
}

impl Stream {
    /// The socket must be non-blocking.
    pub fn new(socket: Socket) -> Self {
        let is_cancelled = || false;
        Self {
            socket,
            is_cancelled,
        }
    }

    pub fn unix(path: &Path) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        Ok(Self::new(socket))
    }

    pub fn tcp(address: &str, deadline: Instant) -> Result<Self, Error> {
        let mut failure = Error::Closed;
        for address in address.to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, time_left(deadline)?) {
                Ok(stream) => {
                    stream.set_nodelay(true)?;
                    stream.set_nonblocking(true)?;
                    return Ok(Self::new(stream.into()));
                }
                Err(error) => failure = error.into(),
            }
        }
        Err(failure)
    }

    pub fn send(&self, mut parts: &mut [IoSlice<'_>], deadline: Instant) -> Result<(), Error> {
        while !parts.is_empty() {
            match self
                .socket
                .send_vectored_with_flags(parts, libc::MSG_NOSIGNAL)
            {
                Ok(sent) => IoSlice::advance_slices(&mut parts, sent),
                Err(error) if is_transient(&error) => self.wait(PollFlags::POLLOUT, deadline)?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Fills `parts` with at least `least` bytes, and returns how many came.
    pub fn receive(
        &self,
        mut parts: &mut [IoSliceMut<'_>],
        least: usize,
        deadline: Instant,
    ) -> Result<usize, Error> {
        let mut total = 0;
        while total < least {
            self.wait(PollFlags::POLLIN, deadline)?;
            match (&self.socket).read_vectored(parts) {
                Ok(0) => return Err(Error::Closed),
                Ok(received) => {
                    total += received;
                    IoSliceMut::advance_slices(&mut parts, received);
                }
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(total)
    }

    /// Fills `buffer`, and returns the descriptor that came with its first byte.
    pub fn receive_with_file(
        &self,
        buffer: &mut [u8],
        deadline: Instant,
    ) -> Result<Option<OwnedFd>, Error> {
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut room);
        self.wait(PollFlags::POLLIN, deadline)?;
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
        let received = recvmsg(
            &self.socket,
            &mut [IoSliceMut::new(buffer)],
            &mut control,
            flags,
        )
        .map_err(io::Error::from)?;
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        self.receive_exact(&mut buffer[received.bytes..], deadline)?;
        Ok(file)
    }

    pub fn receive_exact(&self, buffer: &mut [u8], deadline: Instant) -> Result<(), Error> {
        let least = buffer.len();
        self.receive(&mut [IoSliceMut::new(buffer)], least, deadline)
            .map(drop)
    }

    /// A process that was descheduled past its deadline still takes what has arrived.
    fn wait(&self, event: PollFlags, deadline: Instant) -> Result<(), Error> {
        while !(self.is_cancelled)() {
            let left = deadline.saturating_duration_since(Instant::now());
            match ppoll(
                &mut [PollFd::new(self.socket.as_fd(), event)],
                Some(left.into()),
                None,
            ) {
                Ok(1..) => return Ok(()),
                Err(Errno::EINTR) if !left.is_zero() => {}
                Ok(_) | Err(Errno::EINTR) => return Err(Error::TimedOut),
                Err(errno) => return Err(Error::Io(errno.into())),
            }
        }
        Err(Error::TimedOut)
    }
}

fn time_left(deadline: Instant) -> Result<std::time::Duration, Error> {
    deadline
        .checked_duration_since(Instant::now())
        .ok_or(Error::TimedOut)
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
