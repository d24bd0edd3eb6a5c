//! The server's processor time for each request, as its cache, clients or ranges grow tenfold.
//!
//! Instances take turns to read a page at random. There is a quarter more data than cache, and a miss that
//! the server wants is filled. Each instance reports its share of the ranges as often as a busy one does.

use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_policy::{Arrival, Hint, Pattern, ReadMode};
use mlcache_protocol::{
    Fork, InstanceId, Kind, MAX_PAGES, Offer, Page, PageName, PageRequest, ReadItem, Report, Source,
};
use mlcache_sandbox::{Daemon, Sandbox, processor_time};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::bench::pages::{self, deadline};
use crate::bench::rounds::Rounds;
use crate::table;

const BETWEEN_REPORTS: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
struct Shape {
    megabytes: u32,
    clients: u32,
    ranges: u32,
}

const BASE: Shape = Shape {
    megabytes: 100,
    clients: 4,
    ranges: 200,
};
const SHAPES: [Shape; 4] = [
    BASE,
    Shape {
        megabytes: 1000,
        ..BASE
    },
    Shape {
        clients: 40,
        ..BASE
    },
    Shape {
        ranges: 2000,
        ..BASE
    },
];

struct Trial {
    clients: Vec<(Connection, Report)>,
    /// A page belongs to the client with its number's remainder.
    names: Vec<PageRequest>,
    random: StdRng,
    server: Daemon,
}

impl Trial {
    fn start(sandbox: &Sandbox, shape: Shape) -> anyhow::Result<Self> {
        let server = sandbox.server(&[
            "--memory",
            &format!("{}MB", shape.megabytes),
            "--direct-reads",
            "off",
        ])?;
        let blocks = shape.megabytes * 160;
        let name = |page: u32| PageRequest {
            name: PageName::new(
                pages::range(page % shape.ranges),
                Fork::Main,
                page / shape.ranges,
            ),
            digest: pages::content(page).digest(),
        };
        let client = |number: u32| {
            let ranges = (number..shape.ranges).step_by(shape.clients as usize);
            let hint = |range: u32| {
                Hint::new(
                    pages::range(range),
                    Pattern::Random,
                    blocks / shape.ranges,
                    1000.0,
                )
            };
            let report = Report {
                hints: ranges.map(hint).collect(),
                ..Report::default()
            };
            Ok((
                Connection::tcp(server.address(), InstanceId(number.into()), deadline())?,
                report,
            ))
        };
        let mut trial = Self {
            clients: (0..shape.clients)
                .map(client)
                .collect::<anyhow::Result<_>>()?,
            names: (0..blocks).map(name).collect(),
            random: StdRng::seed_from_u64(0),
            server,
        };
        trial.report()?;
        let all = Vec::from_iter(0..blocks as usize);
        for (first, clients) in (0..trial.clients.len()).zip(std::iter::repeat(trial.clients.len()))
        {
            let own = Vec::from_iter(all.iter().copied().skip(first).step_by(clients));
            own.chunks(MAX_PAGES)
                .try_for_each(|pages| trial.fill(first, pages))?;
        }
        Ok(trial)
    }

    fn report(&mut self) -> anyhow::Result<()> {
        for (connection, report) in &mut self.clients {
            connection.report(report, deadline())?;
        }
        Ok(())
    }

    fn fill(&mut self, client: usize, pages: &[usize]) -> anyhow::Result<()> {
        let mut body = Vec::new();
        for &page in pages {
            Offer::new(self.names[page], Arrival::Fill(ReadMode::Read), false)
                .write(&mut body, &pages::content(page as u32));
        }
        self.clients[client]
            .0
            .send(Kind::Store, &body, deadline())?;
        Ok(())
    }

    fn micros_per_request(&mut self) -> anyhow::Result<f64> {
        let (before, started) = (processor_time(self.server.id())?, Instant::now());
        let (mut requests, mut bytes) = (0, Page::ZEROS);
        self.report()?;
        while requests == 0 || started.elapsed() < BETWEEN_REPORTS {
            let page = self.random.random_range(0..self.names.len());
            let (client, item) = (
                page % self.clients.len(),
                ReadItem::new(self.names[page], ReadMode::Read, false),
            );
            if self.clients[client]
                .0
                .read_page(&item, &mut bytes, deadline())?
                .0
                == Source::Wanted
            {
                self.fill(client, &[page])?;
            }
            requests += 1;
        }
        Ok((processor_time(self.server.id())? - before).as_secs_f64() * 1e6 / f64::from(requests))
    }
}

pub fn run(sandbox: &Sandbox, rounds: u32) -> anyhow::Result<String> {
    let mut trials = Vec::new();
    for shape in SHAPES {
        trials.push(Trial::start(sandbox, shape)?);
        // It is reached by its port, and the next server needs the path.
        std::fs::remove_file(sandbox.path().join("server.sock"))?;
    }
    let rounds = Rounds::run(rounds, trials.len(), |each| {
        trials[each].micros_per_request()
    })?;
    let rows = SHAPES.iter().enumerate().map(|(each, shape)| {
        [
            format!("{}MB", shape.megabytes),
            shape.clients.to_string(),
            shape.ranges.to_string(),
            format!("{:.1}", rounds.median(|round| round[each])),
            rounds.ratio(|round| round[each] / round[0]),
        ]
    });
    Ok(table::render(
        [
            "--memory",
            "clients",
            "ranges",
            "server's µs a request",
            "times the first",
        ],
        1,
        rows,
    ))
}
