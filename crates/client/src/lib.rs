//! A blocking connection to a proxy or a server, on which every call has a deadline.
//!
//! [`Connection::unix`] and the reads of pages allocate nothing unless the peer breaks the
//! protocol, so that a backend can call them inside a file hook. After any error but
//! [`Error::Refused`], drop the connection: a late reply may still be on its way.

#![forbid(unsafe_code)]

mod stream;

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Instant;

use mlcache_policy::Tag;
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answers, Frame, HEADER_BYTES, Header, InstanceId, Kind, Notice, PAGE_BYTES,
    Page, Placement, PoolInfo, ProtocolError, ReadItem, Report, Source, Status, TraceRequest,
};
use serde::de::DeserializeOwned;
use zerocopy::{IntoBytes, TryFromBytes};

use crate::stream::Stream;

/// The most pages that a backend asks for at once.
pub const MAX_BATCH: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no answer in time")]
    TimedOut,
    #[error("the connection was closed")]
    Closed,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Protocol(#[from] ProtocolError),
    #[error("the reply does not answer the request")]
    WrongReply,
    #[error("{0}")]
    Refused(String),
    #[error("the peer closed the connection: {0}")]
    Fatal(String),
}

pub struct Connection {
    stream: Stream,
    instance: InstanceId,
    last_request: u64,
}

impl Connection {
    /// Never waits: a listener whose backlog is full counts as absent.
    pub fn unix(path: &Path, instance: InstanceId) -> Result<Self, Error> {
        Ok(Self::new(Stream::unix(path)?, instance))
    }

    pub fn tcp(address: &str, instance: InstanceId, deadline: Instant) -> Result<Self, Error> {
        Ok(Self::new(Stream::tcp(address, deadline)?, instance))
    }

    pub fn over(stream: UnixStream, instance: InstanceId) -> Result<Self, Error> {
        stream.set_nonblocking(true)?;
        Ok(Self::new(Stream::new(stream.into()), instance))
    }

    /// Has a wait time out at once if a signal makes this true.
    pub fn unless(mut self, is_cancelled: fn() -> bool) -> Self {
        self.stream.is_cancelled = is_cancelled;
        self
    }

    /// Asks for one page. `page` is written to only if a hit has begun to arrive, and its bytes
    /// are not verified. A fill of the page should have the tag that is returned.
    pub fn read_page(
        &mut self,
        item: &ReadItem,
        page: &mut Page,
        deadline: Instant,
    ) -> Result<(Source, Tag), Error> {
        let header = self.send(Kind::Read, item.as_bytes(), deadline)?;
        let (mut head, mut answer) = ([0; HEADER_BYTES], [0; ANSWER_HEAD_BYTES]);
        let parts = &mut [&mut head[..], &mut answer, &mut page.0].map(IoSliceMut::new);
        let heads = HEADER_BYTES + ANSWER_HEAD_BYTES;
        let received = self.stream.receive(parts, heads, deadline)? - heads;

        let (reply, body_bytes) = Header::decode(&head)?;
        let source = Source::from_byte(answer[0]).ok_or(Error::WrongReply)?;
        let page_bytes = if source.is_hit() { PAGE_BYTES } else { 0 };
        if reply != header.reply(Kind::Answers)
            || body_bytes != ANSWER_HEAD_BYTES + page_bytes
            || received > page_bytes
        {
            return Err(Error::WrongReply);
        }
        self.stream
            .receive_exact(&mut page.0[received..page_bytes], deadline)?;
        Ok((source, Tag(answer[1])))
    }

    /// Asks for several pages. `body` needs room for a hit on each. The bytes are not verified.
    pub fn read_pages<'a>(
        &mut self,
        items: &[ReadItem],
        body: &'a mut [u8],
        deadline: Instant,
    ) -> Result<Answers<'a>, Error> {
        let request = self.send(Kind::Read, items.as_bytes(), deadline)?;
        self.receive_pages(request, items.len(), body, deadline)
    }

    /// The second half of [`Self::read_pages`], for a request of this many pages.
    pub fn receive_pages<'a>(
        &mut self,
        request: Header,
        pages: usize,
        body: &'a mut [u8],
        deadline: Instant,
    ) -> Result<Answers<'a>, Error> {
        let mut head = [0; HEADER_BYTES];
        let parts = &mut [&mut head[..], body].map(IoSliceMut::new);
        let received = self.stream.receive(parts, HEADER_BYTES, deadline)? - HEADER_BYTES;

        let (header, body_bytes) = Header::decode(&head)?;
        let rest = body
            .get_mut(received..body_bytes)
            .filter(|_| header == request.reply(Kind::Answers));
        self.stream
            .receive_exact(rest.ok_or(Error::WrongReply)?, deadline)?;
        Ok(Answers::new(
            Frame {
                header,
                body: &body[..body_bytes],
            },
            pages,
        )?)
    }

    /// The nearest level's memory, if it shares that. It allocates no more than a read does.
    pub fn pool(&mut self, deadline: Instant) -> Result<Option<(PoolInfo, OwnedFd)>, Error> {
        let request = self.send(Kind::GetPool, &[], deadline)?;
        let (mut head, mut body) = ([0; HEADER_BYTES], [0; size_of::<PoolInfo>()]);
        let file = self.stream.receive_with_file(&mut head, deadline)?;
        let (header, body_bytes) = Header::decode(&head)?;
        let body = body
            .get_mut(..body_bytes)
            .filter(|_| header == request.reply(Kind::Pool));
        let body = body.ok_or(Error::WrongReply)?;
        self.stream.receive_exact(body, deadline)?;
        let info = PoolInfo::try_read_from_bytes(body).ok();
        Ok(info.filter(|info| info.source.is_hit()).zip(file))
    }

    /// Sends a frame without waiting for a reply, and returns its header.
    pub fn send(&mut self, kind: Kind, body: &[u8], deadline: Instant) -> Result<Header, Error> {
        let header = self.next_header(kind);
        let head = header.encode(body.len());
        self.stream
            .send(&mut [&head, body].map(IoSlice::new), deadline)?;
        Ok(header)
    }

    /// Waits for the reply to `request`, which must be of this kind, and returns its body.
    pub fn receive(
        &mut self,
        request: Header,
        kind: Kind,
        deadline: Instant,
    ) -> Result<Vec<u8>, Error> {
        let mut head = [0; HEADER_BYTES];
        self.stream.receive_exact(&mut head, deadline)?;
        let (header, body_bytes) = Header::decode(&head)?;
        let mut body = vec![0; body_bytes];
        self.stream.receive_exact(&mut body, deadline)?;
        let reason = || {
            Frame {
                header,
                body: &body,
            }
            .message()
            .map(|notice: Notice| notice.reason)
        };
        match header.kind {
            Kind::Fatal => Err(Error::Fatal(reason()?)),
            _ if header == request.reply(kind) => Ok(body),
            _ if header == request.reply(Kind::Refused) => Err(Error::Refused(reason()?)),
            _ => Err(Error::WrongReply),
        }
    }

    /// Returns once the peer has handled everything sent before.
    pub fn ping(&mut self, deadline: Instant) -> Result<(), Error> {
        self.call(Kind::Ping, Kind::Pong, deadline).map(drop)
    }

    /// A request without a body. If the peer has hung up already, it may have left its reason.
    fn call(
        &mut self,
        kind: Kind,
        reply: Kind,
        deadline: Instant,
    ) -> Result<(Header, Vec<u8>), Error> {
        let request = self.next_header(kind);
        let sent = self
            .stream
            .send(&mut [IoSlice::new(&request.encode(0))], deadline);
        let body = self.receive(request, reply, deadline)?;
        sent.map(|()| (request.reply(reply), body))
    }

    pub fn report(&mut self, report: &Report, deadline: Instant) -> Result<Placement, Error> {
        let (request, mut frame) = (self.next_header(Kind::Report), Vec::new());
        request.write_message(&mut frame, report);
        self.stream.send(&mut [IoSlice::new(&frame)], deadline)?;
        self.receive_message(request, Kind::Placement, deadline)
    }

    pub fn status(&mut self, deadline: Instant) -> Result<Status, Error> {
        let (header, body) = self.call(Kind::GetStatus, Kind::Status, deadline)?;
        Ok(Frame {
            header,
            body: &body,
        }
        .message()?)
    }

    /// Returns the reply's header and its body, which is a [`mlcache_protocol::TraceBatch`].
    pub fn trace(
        &mut self,
        request: TraceRequest,
        deadline: Instant,
    ) -> Result<(Header, Vec<u8>), Error> {
        let mut body = Vec::new();
        mlcache_protocol::write_message(&mut body, &request);
        let header = self.send(Kind::GetTrace, &body, deadline)?;
        Ok((
            header.reply(Kind::Trace),
            self.receive(header, Kind::Trace, deadline)?,
        ))
    }

    fn new(stream: Stream, instance: InstanceId) -> Self {
        Self {
            stream,
            instance,
            last_request: 0,
        }
    }

    fn next_header(&mut self, kind: Kind) -> Header {
        self.last_request += 1;
        Header {
            kind,
            request: self.last_request,
            instance: self.instance,
        }
    }

    fn receive_message<T: DeserializeOwned>(
        &mut self,
        request: Header,
        kind: Kind,
        deadline: Instant,
    ) -> Result<T, Error> {
        let (header, body) = (request.reply(kind), &self.receive(request, kind, deadline)?);
        Ok(Frame { header, body }.message()?)
    }
}
