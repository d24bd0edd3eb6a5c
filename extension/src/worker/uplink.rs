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

/// A tier that was slow must be quick this many times in a row.
const PROBES: u32 = 4;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Broken(#[from] Error),
    #[error("it is slower than the disk")]
    Slow,
}

struct Up {
    connection: Connection,
    epoch: Epoch,
    since: Instant,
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

    /// `None` while the link is up.
    pub fn next_attempt(&self) -> Option<Instant> {
        self.up.is_none().then_some(self.next_attempt)
    }

    /// Follows the setting and the backends' failures, and reconnects when it is time.
    /// The link comes up only if `greet` succeeds.
    pub fn maintain(&mut self, greet: impl FnOnce(&mut Connection) -> Result<(), Error>) {
        if settings::with_proxy_socket(|socket| socket != self.socket) {
            self.disconnect();
            self.socket = settings::with_proxy_socket(Path::to_owned);
            (self.next_attempt, self.logged_up) = (Instant::now(), None);
        }
        if self.up.as_ref().map(|up| up.epoch) != self.shared.link.epoch() {
            self.disconnect();
        }
        if self.next_attempt().is_none_or(|at| at > Instant::now()) {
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
        // A level that is only slow is still there.
        if !matches!(
            outcome,
            Ok(()) | Err(Failure::Slow | Failure::Broken(Error::TimedOut))
        ) {
            self.shared.link.set_pool(None);
        }
        if outcome.is_err() {
            self.wait();
        }
    }

    /// Returns whether `work` was done. If it fails, the link goes down.
    pub fn with(&mut self, work: impl FnOnce(&mut Connection) -> Result<(), Error>) -> bool {
        let Some(up) = &mut self.up else {
            return false;
        };
        let done = work(&mut up.connection).is_ok();
        if !done {
            self.shared.count(None, |counters| &counters.errors, 1);
            self.disconnect();
        }
        done
    }

    fn connect(
        &mut self,
        greet: impl FnOnce(&mut Connection) -> Result<(), Error>,
    ) -> Result<(), Failure> {
        let connection = Connection::unix(&self.socket, self.shared.identity.instance)?;
        let mut connection = connection.unless(process::is_stopping);
        // A refusal has its reason in the answer to a ping, and not in that to a read.
        connection.ping(Instant::now() + settings::timeout())?;
        self.probe(&mut connection)?;
        greet(&mut connection)?;
        self.shared.pace.forgive();
        self.up = Some(Up {
            connection,
            epoch: self.shared.link.bring_up(),
            since: Instant::now(),
        });
        Ok(())
    }

    /// Asks for a page that nobody has, which goes all the way to the server. If that is too slow, the
    /// backends' reads would wait in vain.
    fn probe(&self, connection: &mut Connection) -> Result<(), Failure> {
        let (pace, mut page) = (&self.shared.pace, Page::ZEROS);
        for _ in 0..if pace.is_slow() { PROBES } else { 1 } {
            let started = Instant::now();
            connection.read_page(
                &ReadItem::new_zeroed(),
                &mut page,
                started + settings::timeout(),
            )?;
            if pace.is_slow() && started.elapsed() > pace.limit(1) {
                return Err(Failure::Slow);
            }
        }
        Ok(())
    }

    fn disconnect(&mut self) {
        if let Some(up) = self.up.take() {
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
        self.disconnect();
    }
}
