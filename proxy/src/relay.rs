//! A session that passes every frame on to the server.

use std::sync::Arc;

use mlcache_daemon::{Session, refuse};
use mlcache_protocol::{
    Answer, Answers, Frame, Header, Kind, Notice, Placement, ProtocolError, ReadItem, Report,
    Source, Status, StoreItem, WriteItem,
};
use serde::de::DeserializeOwned;
use zerocopy::IntoBytes;

use crate::breaker::Upstream;
use crate::link::Mailbox;

pub struct Relay {
    pub upstream: Arc<Upstream>,
    mailbox: Arc<Mailbox>,
    reply: Vec<u8>,
}

impl Relay {
    pub fn new(upstream: Arc<Upstream>) -> Self {
        Self {
            upstream,
            mailbox: Arc::default(),
            reply: Vec::new(),
        }
    }

    /// One answer for each item, whatever the server does.
    pub async fn read(
        &mut self,
        header: Header,
        items: &[ReadItem],
    ) -> impl Iterator<Item = Answer<'_>> {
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
        let unavailable = std::iter::repeat(Answer::miss(Source::Unavailable));
        answers
            .unwrap_or_default()
            .chain(unavailable)
            .take(items.len())
    }

    /// The server's placement, or the reason why there is none.
    pub async fn report(&mut self, header: Header, report: &Report) -> Result<Placement, String> {
        let body = |out: &mut Vec<u8>| mlcache_protocol::write_message(out, report);
        self.ask(header, body, Kind::Placement).await
    }

    async fn ask<T: DeserializeOwned>(
        &mut self,
        header: Header,
        body: impl FnOnce(&mut Vec<u8>),
        expected: Kind,
    ) -> Result<T, String> {
        let unavailable = || {
            format!(
                "the proxy cannot reach the server at {}",
                self.upstream.server
            )
        };
        let kind = self
            .upstream
            .call(header, body, &self.mailbox, &mut self.reply)
            .await;
        let (header, body) = (header.reply(kind.ok_or_else(unavailable)?), &self.reply);
        let frame = Frame { header, body };
        let outcome = match header.kind {
            kind if kind == expected => frame.message().map(Ok),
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
    async fn handle(&mut self, frame: Frame<'_>, reply: &mut Vec<u8>) -> Result<(), ProtocolError> {
        let header = frame.header;
        let unchanged = |out: &mut Vec<u8>| out.extend_from_slice(frame.body);
        match header.kind {
            Kind::Read => {
                let answers = self.read(header, frame.items()?).await;
                let write = |out: &mut Vec<u8>| answers.for_each(|answer| answer.write(out));
                header.reply(Kind::Answers).write_with(reply, write);
            }
            Kind::Store => {
                frame.items::<StoreItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::Written => {
                frame.items::<WriteItem>()?;
                self.upstream.post(header, unchanged);
            }
            Kind::Report => match self.report(header, &Report::decode(frame)?).await {
                Ok(placement) => header
                    .reply(Kind::Placement)
                    .write_message(reply, &placement),
                Err(reason) => refuse(header, reply, reason),
            },
            Kind::GetStatus => match self.ask::<Status>(header, unchanged, Kind::Status).await {
                Ok(status) => header.reply(Kind::Status).write_message(reply, &status),
                Err(reason) => refuse(header, reply, reason),
            },
            other => return Err(ProtocolError::Unexpected(other)),
        }
        Ok(())
    }
}
