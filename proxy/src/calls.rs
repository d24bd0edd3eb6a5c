//! One session's requests to the servers. Those for several go out together.

use std::sync::Arc;

use mlcache_daemon::buffers;
use mlcache_policy::Tag;
use mlcache_protocol::{
    ANSWER_HEAD_BYTES, Answer, Answers, Frame, Header, Kind, MAX_DEPARTURES, Notice, PAGE_BYTES,
    Placement, ProtocolError, ReadItem, Report, ServerStatus, Source, Status, write_message,
};
use zerocopy::IntoBytes;

use crate::breaker::Upstream;
use crate::link::{Mailbox, Unsent};
use crate::merge;
use crate::ring::Ring;

pub const UNAVAILABLE: Answer<'static> = Answer {
    source: Source::Unavailable,
    tag: Tag::NONE,
    page: None,
};

/// One request and its reply.
#[derive(Default)]
struct Call {
    mailbox: Arc<Mailbox>,
    /// The server's place in the ring.
    server: usize,
    /// The pages that it asks for.
    pages: usize,
    unsent: Option<Unsent>,
    /// The reply's. `None` if there was none.
    kind: Option<Kind>,
    body: Vec<u8>,
}

impl Call {
    fn frame(&self, request: Header) -> Option<Frame<'_>> {
        Some(Frame {
            header: request.reply(self.kind?),
            body: &self.body,
        })
    }

    fn answers(&self, ring: &Ring, request: Header, count: usize) -> Option<Answers<'_>> {
        Answers::new(self.frame(request)?, count)
            .map_err(|error| ring.0[self.server].trip(error.into()))
            .ok()
    }

    /// What `take` makes of a reply of the expected kind, or the reason why there is none.
    fn outcome<T>(
        &self,
        server: &Upstream,
        request: Header,
        expected: Kind,
        take: impl FnOnce(Frame<'_>) -> Result<T, ProtocolError>,
    ) -> Result<T, String> {
        let unavailable = || format!("the proxy cannot reach the server at {}", server.name());
        let frame = self.frame(request).ok_or_else(unavailable)?;
        let outcome = match frame.header.kind {
            kind if kind == expected => take(frame).map(Ok),
            Kind::Refused => frame.message().map(|notice: Notice| Err(notice.reason)),
            other => Err(ProtocolError::Unexpected(other)),
        };
        outcome.unwrap_or_else(|error| {
            server.trip(error.into());
            Err(unavailable())
        })
    }
}

/// Its buffers are reused, so that a read allocates nothing.
#[derive(Default)]
pub struct Calls {
    calls: Vec<Call>,
    /// For each item of a read, its call.
    routes: Vec<usize>,
    joined: Vec<u8>,
}

impl Calls {
    /// Makes a call to each of these servers, with the body that `body` writes for the call of that number.
    async fn make(
        &mut self,
        ring: &Ring,
        header: Header,
        body: impl Fn(usize, &mut Vec<u8>),
        count: usize,
    ) {
        for (number, call) in self.calls[..count].iter_mut().enumerate() {
            let server = &ring.0[call.server];
            call.unsent = server
                .request(header, |out| body(number, out), &call.mailbox, call.pages)
                .err();
        }
        for call in &mut self.calls[..count] {
            // A late reply closes the link, and that ends this wait.
            call.kind = match call.unsent {
                None => call.mailbox.receive(&mut call.body).await,
                Some(Unsent::Busy) if call.pages > 0 => {
                    call.body.clear();
                    (0..call.pages)
                        .for_each(|_| Answer::miss(Source::Miss, Tag::NONE).write(&mut call.body));
                    Some(Kind::Answers)
                }
                Some(_) => None,
            };
        }
    }

    fn aim(&mut self, number: usize, server: usize, pages: usize) {
        if self.calls.len() == number {
            self.calls.push(Call::default());
        }
        (self.calls[number].server, self.calls[number].pages) = (server, pages);
    }

    async fn make_to_all(
        &mut self,
        ring: &Ring,
        header: Header,
        body: impl Fn(usize, &mut Vec<u8>),
    ) -> &[Call] {
        (0..ring.0.len()).for_each(|server| self.aim(server, server, 0));
        self.make(ring, header, body, ring.0.len()).await;
        &self.calls[..ring.0.len()]
    }

    /// One answer for each item, or none at all if no server can be asked. The pages of one that has failed are
    /// plain misses while there are others, which have taken its place already.
    pub async fn read(&mut self, ring: &Ring, header: Header, items: &[ReadItem]) -> Answers<'_> {
        let (mut routes, mut count) = (std::mem::take(&mut self.routes), 0);
        routes.clear();
        for item in items {
            let server = ring.owner(&item.page.name);
            let number = self.calls[..count]
                .iter()
                .position(|call| call.server == server)
                .unwrap_or(count);
            let earlier = if number < count {
                self.calls[number].pages
            } else {
                0
            };
            self.aim(number, server, earlier + 1);
            routes.push(number);
            count = count.max(number + 1);
        }
        let own = |number: usize| {
            items
                .iter()
                .zip(&routes)
                .filter(move |&(_, &route)| route == number)
        };
        let body = |number: usize, out: &mut Vec<u8>| {
            own(number).for_each(|(item, _)| out.extend_from_slice(item.as_bytes()))
        };
        self.make(ring, header, body, count).await;
        self.routes = routes;

        let (calls, routes) = (&self.calls[..count], &self.routes);
        let answers = |number: usize| {
            calls[number].answers(
                ring,
                header,
                routes.iter().filter(|&&route| route == number).count(),
            )
        };
        if count == 1
            && let Some(answers) = answers(0)
        {
            return answers;
        }
        if count == 0 || ring.0.len() == 1 || ring.up().next().is_none() {
            return Answers::default();
        }
        let mut parts =
            Vec::from_iter((0..count).map(|number| answers(number).unwrap_or_default()));
        buffers::make_room(
            &mut self.joined,
            items.len() * (ANSWER_HEAD_BYTES + PAGE_BYTES),
        );
        for &route in routes {
            parts[route]
                .next()
                .unwrap_or(Answer::miss(Source::Miss, Tag::NONE))
                .write(&mut self.joined);
        }
        let departures = parts
            .iter()
            .flat_map(Answers::departures)
            .take(MAX_DEPARTURES);
        departures.for_each(|block| Answers::write_departure(&mut self.joined, block));
        Answers::new(
            Frame {
                header: header.reply(Kind::Answers),
                body: &self.joined,
            },
            items.len(),
        )
        .unwrap_or_default()
    }

    /// The servers' placements added up, or the reason why there is none.
    pub async fn report(
        &mut self,
        ring: &Ring,
        header: Header,
        report: &Report,
    ) -> Result<Placement, String> {
        let up = ring.up().count();
        let parts = Vec::from_iter(
            report
                .hints
                .iter()
                .filter(|_| up > 1)
                .map(|hint| ring.parts(hint.range, hint.blocks)),
        );
        let body = |server: usize, out: &mut Vec<u8>| match up {
            0 | 1 => write_message(out, report),
            _ => {
                let own = Vec::from_iter(parts.iter().map(|parts| parts[server]));
                write_message(out, &merge::divide(report, &own, 1.0 / up as f64));
            }
        };
        let calls = self
            .make_to_all(ring, header, body)
            .await
            .iter()
            .zip(&*ring.0);
        any(
            calls.map(|(call, server)| {
                call.outcome(server, header, Kind::Placement, |frame| frame.message())
            }),
            merge::placements,
        )
    }

    pub async fn status(&mut self, ring: &Ring, header: Header) -> Result<Status, String> {
        let calls = self
            .make_to_all(ring, header, |_, _| {})
            .await
            .iter()
            .zip(&*ring.0);
        let all: Vec<Result<Status, String>> = calls
            .map(|(call, server)| {
                call.outcome(server, header, Kind::Status, |frame| frame.message())
            })
            .collect();
        let describe = |(server, status): (&Arc<Upstream>, &Result<Status, String>)| match (
            status,
            server.address.clone(),
        ) {
            (Ok(status), address) => status.as_server(address),
            (Err(_), address) => ServerStatus {
                address,
                ..ServerStatus::default()
            },
        };
        let servers = ring.0.iter().zip(&all).map(describe).collect();
        Ok(Status {
            servers,
            ..any(all.into_iter(), merge::statuses)?
        })
    }

    /// Appends the server's reply.
    pub async fn trace(
        &mut self,
        ring: &Ring,
        request: Frame<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<(), String> {
        let [server] = &ring.0[..] else {
            return Err(
                "this proxy has several servers; record the share of one, with --server".to_owned(),
            );
        };
        let calls = self
            .make_to_all(ring, request.header, |_, out| {
                out.extend_from_slice(request.body)
            })
            .await;
        calls[0].outcome(server, request.header, Kind::Trace, |frame| {
            frame.header.write(reply, frame.body);
            Ok(())
        })
    }

    /// Call it once the replies have been used.
    pub fn release(&mut self) {
        self.calls
            .iter_mut()
            .for_each(|call| buffers::give_back(&mut call.body));
        buffers::give_back(&mut self.joined);
    }
}

/// The sum of the successes, or else the first failure.
fn any<T>(
    outcomes: impl Iterator<Item = Result<T, String>>,
    add: impl Fn(T, T) -> T,
) -> Result<T, String> {
    let sum = outcomes.reduce(|all, one| match (all, one) {
        (Ok(all), Ok(one)) => Ok(add(all, one)),
        (Err(_), Ok(one)) => Ok(one),
        (all, Err(_)) => all,
    });
    sum.unwrap_or_else(|| Err("the proxy has no server".to_owned()))
}
