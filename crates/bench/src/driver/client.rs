//! One client: a stream of transactions, each sent to an instance that can run it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use mlcache_workloads::{Transaction, Workload};

use super::{Tally, Target};
use crate::session::{Ending, Session};

#[derive(Clone, Copy)]
pub enum Stop {
    /// No transaction begins after this time.
    After(Duration),
    Count(usize),
    /// When the tally says that the phase is over.
    Told,
}

pub struct Client {
    number: usize,
    /// Runs all that it can.
    first: Session,
    /// There if the first is a standby's.
    primary: Primary,
    /// Scripts that looked like reads, until a standby refused them.
    refused: HashSet<Arc<str>>,
}

struct Primary {
    instance: Option<(usize, tokio_postgres::Config)>,
    /// Opened for the first write.
    session: Option<Session>,
}

impl Client {
    /// Clients are dealt to the instances in turn. If there are standbys and writes, they are dealt
    /// to the standbys alone, since the primary has all the writes.
    pub async fn open(
        number: usize,
        targets: &[Target],
        standbys: &[bool],
        workload: &Workload,
    ) -> anyhow::Result<Self> {
        let is_split = workload.writes() && standbys.contains(&true);
        let homes =
            Vec::from_iter((0..targets.len()).filter(|&target| standbys[target] || !is_split));
        let home = homes[number % homes.len()];
        let primaries = Vec::from_iter((0..targets.len()).filter(|&target| !standbys[target]));
        ensure!(
            !is_split || primaries.len() == 1,
            "with standbys and writes there must be one primary, and there are {}",
            primaries.len()
        );
        let primary = primaries.first().filter(|_| standbys[home]);
        Ok(Self {
            number,
            first: Session::open(home, &targets[home].address, workload).await?,
            primary: Primary {
                instance: primary.map(|&at| (at, targets[at].address.clone())),
                session: None,
            },
            refused: HashSet::new(),
        })
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        [&self.first].into_iter().chain(&self.primary.session)
    }

    pub async fn work(
        &mut self,
        workload: &Workload,
        seed: u64,
        stop: Stop,
        tally: &RefCell<Tally>,
    ) -> anyhow::Result<()> {
        let seed = seed
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .wrapping_add(self.number as u64);
        let terminal = workload.terminal(self.first.instance, seed);
        self.work_through(terminal, workload, stop, tally).await
    }

    pub async fn work_through(
        &mut self,
        transactions: impl Iterator<Item = Transaction>,
        workload: &Workload,
        stop: Stop,
        tally: &RefCell<Tally>,
    ) -> anyhow::Result<()> {
        let started = Instant::now();
        for (done, transaction) in transactions.enumerate() {
            let sent = Instant::now();
            if match stop {
                Stop::After(time) => sent - started >= time,
                Stop::Count(count) => done == count,
                Stop::Told => tally.borrow().is_over,
            } {
                break;
            }
            let ran = self.run(&transaction, workload).await;
            let (instance, rows) =
                ran.with_context(|| transaction.name.escape_debug().to_string())?;
            tally.borrow_mut().add(
                self.number,
                instance,
                transaction.name,
                sent.elapsed(),
                rows,
            );
        }
        Ok(())
    }

    /// Returns the instance that ran it, and the digest of its rows.
    async fn run(
        &mut self,
        transaction: &Transaction,
        workload: &Workload,
    ) -> anyhow::Result<(usize, Option<u64>)> {
        let Primary {
            instance: primary,
            session,
        } = &mut self.primary;
        if primary.is_none() || transaction.only_reads && !self.refused.contains(&transaction.name)
        {
            match self.first.run(transaction).await? {
                Ending::Done(rows) => return Ok((self.first.instance, rows)),
                Ending::Refused => self.refused.insert(transaction.name.clone()),
            };
        }
        let (instance, address) = primary
            .as_ref()
            .context("it writes, and no instance takes writes")?;
        let session = match session {
            Some(session) => session,
            None => session.insert(Session::open(*instance, address, workload).await?),
        };
        match session.run(transaction).await? {
            Ending::Done(rows) => Ok((*instance, rows)),
            Ending::Refused => bail!("it writes, and the primary is read-only"),
        }
    }
}
