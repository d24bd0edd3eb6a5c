//! A session that passes every frame on to the servers.

use std::io::IoSlice;
use std::os::fd::AsFd;
use std::sync::Arc;

use mlcache_daemon::{Reply, Session, give_pool, refuse};
use mlcache_protocol::{
    Frame, Header, Kind, Placement, ProtocolError, ReadItem, Report, StoreItem, TraceItem,
    TraceRequest, WriteItem,
};

use crate::breaker::Upstream;
use crate::calls::{Calls, UNAVAILABLE};
use crate::ring::Ring;
use crate::servers::Servers;

pub struct Relay {
    pub servers: Arc<Servers>,
    pub calls: Calls,
    /// The caller may have the memory of a server on this host.
    reads_directly: bool,
}

impl Relay {
    pub fn new(servers: Arc<Servers>, reads_directly: bool) -> Self {
        Self {
            servers,
            calls: Calls::default(),
            reads_directly,
        }
    }

    /// A backend reads one file only, so this needs the server to be the only one.
    fn direct_server<'a>(&self, ring: &'a Ring) -> Option<&'a Upstream> {
        match &ring.0[..] {
            [only] if self.reads_directly => Some(only),
            _ => None,
        }
    }

    async fn report(
        &mut self,
        ring: &Ring,
        header: Header,
        report: &Report,
    ) -> Result<Placement, String> {
        let mut placement = self.calls.report(ring, header, report).await?;
        let is_passed_on = match self.direct_server(ring).zip(placement.pool) {
            Some((server, id)) => server.fetch_pool(id).await,
            None => false,
        };
        placement.pool = placement.pool.filter(|_| is_passed_on);
        Ok(placement)
    }
}

/// Every frame is checked here first: a bad one that got through would cost all sessions the link.
impl Session for Relay {
    async fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), ProtocolError> {
        let (header, ring) = (frame.header, &self.servers.ring());
        match header.kind {
            Kind::Read => {
                let (items, answers) = (frame.items()?, header.reply(Kind::Answers));
                match self.calls.read(ring, header, items).await.as_bytes() {
                    [] => answers.write_with(reply, |out| {
                        items.iter().for_each(|_| UNAVAILABLE.write(out))
                    }),
                    body => {
                        reply.send_parts(&mut [&answers.encode(body.len()), body].map(IoSlice::new))
                    }
                }
            }
            Kind::GetPool => {
                let pool = self
                    .direct_server(ring)
                    .and_then(|server| server.pool.current());
                give_pool(
                    header,
                    reply,
                    pool.as_ref().map(|pool| (pool.info, pool.file.as_fd())),
                );
            }
            Kind::Noted => ring.post(header, frame.items()?, |item: &ReadItem| &item.page.name),
            Kind::Store => ring.post(header, frame.items()?, |item: &StoreItem| {
                &item.offer.page.name
            }),
            Kind::Written => ring.post(header, frame.items()?, |item: &WriteItem| &item.old.name),
            Kind::Traced => ring.post(header, frame.items()?, |item: &TraceItem| &item.name),
            Kind::Report => match self.report(ring, header, &Report::decode(frame)?).await {
                Ok(placement) => header
                    .reply(Kind::Placement)
                    .write_message(reply, &placement),
                Err(reason) => refuse(header, reply, reason),
            },
            Kind::GetStatus => match self.calls.status(ring, header).await {
                Ok(status) => header.reply(Kind::Status).write_message(reply, &status),
                Err(reason) => refuse(header, reply, reason),
            },
            Kind::GetTrace => {
                frame.message::<TraceRequest>()?;
                if let Err(reason) = self.calls.trace(ring, frame, reply).await {
                    refuse(header, reply, reason);
                }
            }
            other => return Err(ProtocolError::Unexpected(other)),
        }
        self.calls.release();
        Ok(())
    }
}
