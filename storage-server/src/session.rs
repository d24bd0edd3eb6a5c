//! One connection's frames.

use std::sync::Arc;

use mlcache_daemon::{Holder, Reply, Session, give_pool, refuse};
use mlcache_level::Offered;
use mlcache_protocol::{
    Frame, Kind, PoolInfo, ProtocolError, Report, Source, StoreItem, TraceItem,
};

use crate::cache::{Cache, State};
use crate::reads;
use crate::tenancy::{Pass, Tenancy};

pub struct ServerSession {
    tenancy: Arc<Tenancy>,
    pass: Pass,
    /// Of the tenancy, when the pass was last checked.
    edition: u64,
    cache: Arc<Cache>,
    reads_directly: bool,
}

impl ServerSession {
    pub fn admit(tenancy: &Arc<Tenancy>, pass: Pass, reads_directly: bool) -> Option<Self> {
        let edition = tenancy.edition();
        Some(Self {
            cache: tenancy.admit(pass)?,
            tenancy: tenancy.clone(),
            pass,
            edition,
            reads_directly,
        })
    }

    fn check_pass(&mut self) -> Result<(), ProtocolError> {
        let edition = self.tenancy.edition();
        if std::mem::replace(&mut self.edition, edition) != edition {
            let is_same = |cache: &Arc<Cache>| Arc::ptr_eq(cache, &self.cache);
            self.tenancy
                .admit(self.pass)
                .filter(is_same)
                .ok_or(ProtocolError::Revoked)?;
        }
        Ok(())
    }

    fn report(&self, frame: Frame<'_>, reply: &mut Reply<'_>) -> Result<(), ProtocolError> {
        let (header, report) = (frame.header, Report::decode(frame)?);
        let mut placement = match self.cache.place(header.instance, &report) {
            Ok(placement) => placement,
            Err(refusal) => {
                refuse(header, reply, refusal);
                return Ok(());
            }
        };
        let is_local = matches!(self.pass, Pass::Socket);
        placement.replaces_os_cache =
            self.tenancy
                .demand
                .lock()
                .hear(header.instance, &report, is_local);
        placement.pool = placement.pool.filter(|_| self.reads_directly);
        let recording = &mut self.cache.state.lock().recording;
        recording.add(frame);
        placement.tracing = recording.is_on();
        header
            .reply(Kind::Placement)
            .write_message(reply, &placement);
        Ok(())
    }
}

impl Session for ServerSession {
    async fn handle(
        &mut self,
        frame: Frame<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), ProtocolError> {
        self.check_pass()?;
        let (cache, header, instance) = (&self.cache, frame.header, frame.header.instance);
        match header.kind {
            Kind::Read => reads::answer(cache, header, frame.items()?, reply),
            Kind::Noted => {
                let items = frame.items()?;
                cache.with_level(|level| {
                    for item in items {
                        level.read(instance, item);
                    }
                });
            }
            Kind::GetPool => cache.with_level(|level| {
                let info = PoolInfo {
                    capacity: level.most_capacity().into(),
                    source: Source::Server,
                };
                let pool = level.pool().filter(|_| self.reads_directly);
                give_pool(header, reply, pool.map(|(_, file)| (info, file)));
            }),
            Kind::Store => {
                for StoreItem { offer, bytes } in frame.items()? {
                    cache.store(instance, Offered::check(offer, bytes));
                }
            }
            Kind::Written => cache.written(instance, frame.items()?),
            Kind::Report => self.report(frame, reply)?,
            Kind::GetStatus => {
                let mut status = cache.status();
                // Those counts are of all tenants together.
                if self.tenancy.caches().len() > 1 {
                    status.lower.clear();
                }
                header.reply(Kind::Status).write_message(reply, &status);
            }
            Kind::Traced => {
                frame.items::<TraceItem>()?;
                cache.state.lock().recording.add(frame);
            }
            Kind::GetTrace => {
                let State { level, recording } = &mut *cache.state.lock();
                if let Err(refusal) = recording.serve(header, frame.message()?, level, reply) {
                    refuse(header, reply, refusal);
                }
            }
            other => return Err(ProtocolError::Unexpected(other)),
        }
        Ok(())
    }
}
