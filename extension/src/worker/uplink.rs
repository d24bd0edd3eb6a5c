//! The worker's connection, and with it the state of the instance's link.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mlcache_client::{Connection, Error};
use mlcache_protocol::{Page, ReadItem};
use pgrx::prelude::*;
use zerocopy::FromZeros;

use super::process;
use crate::settings;
use crate::shared::{Epoch, Shared};

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// A link that fails sooner than this is flapping, and each failure costs some backend a timeout.
const STEADY: Duration = Duration::from_secs(5);

/// While reads are shed, the sender measures the tier this often.
const BETWEEN_PROBES: Duration = Duration::from_millis(250);
/// A tier that takes longer than this over a probe, and than `mlcache.timeout`, is down and not just busy.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

struct Up {
    connection: Connection,
    epoch: Epoch,
    since: Instant,
    next_probe: Instant,
}

pub struct Uplink {
    shared: &'static Shared,
    socket: PathBuf,
    up: Option<Up>,
    next_attempt: Instant,
    retry: Duration,
    /// What the log last said, so that a brief failure adds nothing to it.
    logged_up: Option<bool>,
}

impl Uplink {
    pub fn new(shared: &'static Shared) -> Self {
        if let Some(left_over) = shared.link.epoch() {
            shared.outages.note_down();
            shared.link.take_down(left_over);
        }
        Self {
            shared,
            socket: PathBuf::new(),
            up: None,
            next_attempt: Instant::now(),
            retry: FIRST_RETRY,
            logged_up: None,
        }
    }

    /// When [`Self::maintain`] has work again. `None` while the link is up and takes all reads.
    pub fn next_attempt(&self) -> Option<Instant> {
        match &self.up {
            Some(up) => (self.shared.pace.shedding.share() < 1.0).then_some(up.next_probe),
            None => Some(self.next_attempt),
        }
    }

    /// Follows the setting and the backends' failures, and reconnects when it is time.
    /// The link comes up only if `greet` succeeds.
    pub fn maintain(&mut self, greet: impl FnOnce(&mut Connection) -> Result<(), Error>) {
        if settings::with_proxy_socket(|socket| socket != self.socket) {
            self.disconnect("mlcache.proxy_socket has changed");
            self.socket = settings::with_proxy_socket(Path::to_owned);
            (self.next_attempt, self.logged_up) = (Instant::now(), None);
        }
        if self.next_attempt().is_none_or(|at| at > Instant::now()) {
            return;
        }
        if let Some(up) = &mut self.up {
            up.next_probe = Instant::now() + BETWEEN_PROBES;
            let shared = self.shared;
            self.with(|connection| probe(shared, connection));
            return;
        }
        if self.socket.as_os_str().is_empty() {
            self.shared.link.set_pool(None);
            return self.wait();
        }
        let outcome = self.connect(greet);
        if process::is_stopping() {
            return;
        }
        if self.logged_up.replace(outcome.is_ok()) != Some(outcome.is_ok()) {
            let socket = &self.socket;
            match &outcome {
                Ok(()) => log!("mlcache: using the tier at {socket:?}"),
                Err(cause) => log!(
                    "mlcache: the tier at {socket:?} is down, so reads go to the files: {}",
                    cause.to_string().escape_debug()
                ),
            }
        }
        if let Err(cause) = outcome {
            // A level that is only silent is still there.
            if !matches!(cause, Error::TimedOut) {
                self.shared.link.set_pool(None);
            }
            self.shared.outages.set_reason(&cause.to_string());
            self.wait();
        }
    }

    /// Returns whether `work` was done. If it fails, the link goes down.
    pub fn with(&mut self, work: impl FnOnce(&mut Connection) -> Result<(), Error>) -> bool {
        let Some(up) = &mut self.up else {
            return false;
        };
        let Err(cause) = work(&mut up.connection) else {
            return true;
        };
        self.shared.count(None, |counters| &counters.errors, 1);
        self.disconnect(&cause.to_string());
        false
    }

    fn connect(
        &mut self,
        greet: impl FnOnce(&mut Connection) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let connection = Connection::unix(&self.socket, self.shared.identity.instance)?;
        let mut connection = connection.unless(process::is_stopping);
        // A refusal has its reason in the answer to a ping, and not in that to a read.
        connection.ping(probe_deadline())?;
        self.shared.pace.shedding.reset();
        probe(self.shared, &mut connection)?;
        greet(&mut connection)?;
        self.shared.outages.note_up();
        self.up = Some(Up {
            connection,
            epoch: self.shared.link.bring_up(),
            since: Instant::now(),
            next_probe: Instant::now(),
        });
        Ok(())
    }

    fn disconnect(&mut self, reason: &str) {
        if let Some(up) = self.up.take() {
            self.shared.outages.set_reason(reason);
            self.shared.outages.note_down();
            self.shared.link.take_down(up.epoch);
            if up.since.elapsed() > STEADY {
                self.retry = FIRST_RETRY;
            }
            self.wait();
        }
    }

    fn wait(&mut self) {
        self.next_attempt = Instant::now() + self.retry;
        self.retry = LONGEST_RETRY.min(self.retry * 2);
    }
}

impl Drop for Uplink {
    fn drop(&mut self) {
        self.disconnect("the sender has stopped");
    }
}

fn probe_deadline() -> Instant {
    Instant::now() + settings::timeout().max(PROBE_TIMEOUT)
}

/// Asks for a page that nobody has, which goes all the way to the server. While that takes longer than
/// `mlcache.timeout`, the backends' requests would be in vain, so they make none.
fn probe(shared: &Shared, connection: &mut Connection) -> Result<(), Error> {
    let (started, mut page) = (Instant::now(), Page::ZEROS);
    connection.read_page(&ReadItem::new_zeroed(), &mut page, probe_deadline())?;
    match started.elapsed() {
        took if took > settings::timeout() => shared.pace.shedding.note_failure(),
        took => shared.pace.shedding.note_probe(took > shared.pace.limit(1)),
    }
    Ok(())
}
