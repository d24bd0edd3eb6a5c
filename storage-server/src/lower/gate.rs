//! Bounds the work that waits for a lower level, and leaves a slow one alone for a while.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mlcache_protocol::{LowerStatus, Page, PageRequest};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::warn;

const MAX_READS: usize = 1024;
/// Each holds a page.
const MAX_WRITES: usize = 1024;
/// So many late reads in a row close the gate, for so long.
const MOST_LATE: u64 = 3;
const REST: Duration = Duration::from_secs(1);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub struct Gate {
    level: &'static str,
    timeout: Duration,
    reads: Arc<Semaphore>,
    writes: Arc<Semaphore>,
    late_in_a_row: AtomicU64,
    closed_until: Mutex<Instant>,
    quiet_until: Mutex<Instant>,
    hits: AtomicU64,
    stores: AtomicU64,
    errors: AtomicU64,
}

impl Gate {
    pub fn new(level: &'static str, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            level,
            timeout,
            reads: Arc::new(Semaphore::new(MAX_READS)),
            writes: Arc::new(Semaphore::new(MAX_WRITES)),
            late_in_a_row: AtomicU64::new(0),
            closed_until: Mutex::new(Instant::now()),
            quiet_until: Mutex::new(Instant::now()),
            hits: AtomicU64::new(0),
            stores: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        })
    }

    pub fn is_open(&self) -> bool {
        *self.closed_until.lock() <= Instant::now()
    }

    /// A read that is late goes on by itself, and keeps its place until it ends.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl Future<Output = anyhow::Result<T>> + Send + 'static,
    ) -> Option<T> {
        let place = self
            .reads
            .clone()
            .try_acquire_owned()
            .ok()
            .filter(|_| self.is_open())?;
        let task = tokio::spawn(async move { (read.await, place).0 });
        let Ok(ended) = timeout(self.timeout, task).await else {
            if self.late_in_a_row.fetch_add(1, Relaxed) + 1 >= MOST_LATE {
                *self.closed_until.lock() = Instant::now() + REST;
            }
            self.fail(format_args!("no answer within {:?}", self.timeout));
            return None;
        };
        self.late_in_a_row.store(0, Relaxed);
        ended
            .unwrap_or_else(|panic| Err(panic.into()))
            .map_err(|cause| self.fail(cause))
            .ok()
    }

    /// `write` is called only if there is room for what it returns.
    pub fn write<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        write: impl FnOnce() -> F,
    ) {
        let Some(place) = self
            .writes
            .clone()
            .try_acquire_owned()
            .ok()
            .filter(|_| self.is_open())
        else {
            return;
        };
        let (gate, write) = (self.clone(), write());
        tokio::spawn(async move {
            match write.await {
                Ok(()) => _ = gate.stores.fetch_add(1, Relaxed),
                Err(cause) => gate.fail(cause),
            }
            drop(place);
        });
    }

    /// Counts a hit, if these bytes are the page.
    pub fn verify(&self, request: &PageRequest, bytes: &[u8]) -> Option<Box<Page>> {
        let page = bytes.try_into().ok().map(|bytes| Box::new(Page(bytes)));
        let page = page.filter(|page| page.digest_of_copy() == request.digest);
        match page {
            Some(_) => _ = self.hits.fetch_add(1, Relaxed),
            None => self.fail("a page does not match its digest"),
        }
        page
    }

    fn fail(&self, cause: impl Display) {
        self.errors.fetch_add(1, Relaxed);
        let (mut quiet_until, now) = (self.quiet_until.lock(), Instant::now());
        if *quiet_until <= now {
            *quiet_until = now + BETWEEN_WARNINGS;
            warn!(which = self.level, cause = ?cause.to_string(), "a lower level is failing, so some reads miss");
        }
    }

    pub fn status(&self) -> LowerStatus {
        let [hits, stores, errors] =
            [&self.hits, &self.stores, &self.errors].map(|count| count.load(Relaxed));
        LowerStatus {
            level: self.level.to_owned(),
            hits,
            stores,
            errors,
        }
    }
}
