//! A session that passes every frame on to the server.

use std::io::IoSlice;
use std::sync::Arc;

use mlcache_daemon::{Reply, Session, buffers, give_pool, refuse};
use mlcache_policy::Tag;
use mlcache_protocol::{
    Answer, Answers, Frame, Header, Kind, Notice, Placement, ProtocolError, ReadItem, Report,
    Source, Status, StoreItem, TraceItem, TraceRequest, WriteItem,
};
use zerocopy::IntoBytes;

use crate::breaker::Upstream;
use crate::link::Mailbox;

pub struct Relay {
    pub upstream: Arc<Upstream>,
    mailbox: Arc<Mailbox>,
    reply: Vec<u8>,
}

impl Relay {
    pub const UNAVAILABLE: Answer<'static> = Answer {
        source: Source::Unavailable,
        tag: Tag::NONE,
        page: None,
    };

    pub fn new(upstream: Arc<Upstream>) -> Self {
        Self {
            upstream,
            mailbox: Arc::default(),
            reply: Vec::new(),
        }
    }

    /// One answer for each item, or none at all if the server cannot be asked.
    pub async fn read(&mut self, header: Header, items: &[ReadItem]) -> Answers<'_> {
        let body = |out: &mut Vec<u8>| out.extend_from_slice(items.as_bytes());
        let kind = match items {
            [] => None,
            _ => {
                self.upstream
                    .call(header, body, &self.mailbox, &mut self.reply)
                    .await
            }
        };
        let answers = kind.and_then(|kind| {
            let (header, body) = (header.reply(kind), &self.reply);
            let answers = Answers::new(Frame { header, body }, items.len());
            answers
                .map_err(|error| self.upstream.trip(error.into()))
                .ok()
        });
        answers.unwrap_or_default()
    }

    /// Call it once the server's reply has been used.
    pub fn release(&mut self) {
        buffers::give_back(&mut self.reply);
    }

    /// The server's placement, or the reason why there is none.
    pub async fn report(&mut self, header: Header, report: &Report) -> Result<Placement, String> {
        let body = |out: &mut Vec<u8>| mlcache_protocol::write_message(out, report);
        self.ask(header, body, Kind::Placement, |frame| frame.message())
            .await
    }

    async fn ask<T>(
        &mut self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        expected: Kind,
        take: impl FnOnce(Frame<'_>) -> Result<T, ProtocolError>,
    ) -> Result<T, String> {
        let unavailable = || {
            format!(
                "the proxy cannot reach the server at {}",
                self.upstream.dialer.server
            )
        };
        let kind = self
            .upstream
            .call(header, body, &self.mailbox, &mut self.reply)
            .await;
        let (header, body) = (header.reply(kind.ok_or_else(unavailable)?), &self.reply);
        let frame = Frame { header, body };
        let outcome = match header.kind {
            kind if kind == expected => take(frame).map(Ok),
            Kind::Refused => frame.message().map(|notice: Notice| Err(notice.reason)),
            other => Err(ProtocolError::Unexpected(other)),
        };
        outcome.unwrap_or_else(|error| {
            self.upstream.trip(error.into());
            Err(unavailable())
        })
    }
}

/// Every frame is checked here first: a bad one that got through would cost all sessions the link.
impl Session for Relay {
    async fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), ProtocolError> {
        let header = frame.header;
        let unchanged = |out: &mut Vec<u8>| out.extend_from_slice(frame.body);
        match header.kind {
            Kind::Read => {
                let items = frame.items()?;
                let answers = header.reply(Kind::Answers);
                match self.read(header, items).await.as_bytes() {
                    [] => answers.write_with(reply, |out| {
                        items.iter().for_each(|_| Self::UNAVAILABLE.write(out))
                    }),
                    body => {
                        reply.send_parts(&mut [&answers.encode(body.len()), body].map(IoSlice::new))
                    }
                }
            }
            Kind::Noted => {
                frame.items::<ReadItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::GetPool => give_pool(header, reply, None),
            Kind::Store => {
                frame.items::<StoreItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::Written => {
                frame.items::<WriteItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::Traced => {
                frame.items::<TraceItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::Report => match self.report(header, &Report::decode(frame)?).await {
                Ok(placement) => header
                    .reply(Kind::Placement)
                    .write_message(reply, &placement),
                Err(reason) => refuse(header, reply, reason),
            },
            Kind::GetStatus => {
                let take = |frame: Frame<'_>| frame.message::<Status>();
                match self.ask(header, unchanged, Kind::Status, take).await {
                    Ok(status) => header.reply(Kind::Status).write_message(reply, &status),
                    Err(reason) => refuse(header, reply, reason),
                }
            }
            Kind::GetTrace => {
                frame.message::<TraceRequest>()?;
                let pass_on = |frame: Frame<'_>| {
                    frame.header.write(reply, frame.body);
                    Ok(())
                };
                if let Err(reason) = self.ask(header, unchanged, Kind::Trace, pass_on).await {
                    refuse(header, reply, reason);
                }
            }
            other => return Err(ProtocolError::Unexpected(other)),
        }
        self.release();
        Ok(())
    }
}
