//! Clients that move money between accounts in the background, so that the total stays 0.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mlcache_sandbox::Instance;
use postgres::error::SqlState;
use postgres::{Client, Config, NoTls};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Sql, eventually};

const ACCOUNTS: i32 = 4000;

#[derive(Default)]
struct State {
    host: Mutex<PathBuf>,
    is_over: AtomicBool,
    is_gentle: AtomicBool,
    done: AtomicU64,
    interruptions: AtomicU64,
}

pub struct Transfers {
    state: Arc<State>,
    clients: Vec<JoinHandle<()>>,
}

impl Transfers {
    /// Makes the table too.
    pub fn start(instance: &Instance, clients: u64) -> Self {
        instance.connect().unwrap().run(&format!(
            "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint, pad char(300));
             INSERT INTO accounts SELECT id, 0, '' FROM generate_series(1, {ACCOUNTS}) id"
        ));
        let state = Arc::new(State::default());
        *state.host.lock().unwrap() = instance.host().to_owned();
        let client = |seed| {
            let state = state.clone();
            thread::spawn(move || state.run(&mut StdRng::seed_from_u64(seed)))
        };
        let clients = (0..clients).map(client).collect();
        Self { state, clients }
    }

    /// For their next connections.
    pub fn move_to(&self, instance: &Instance) {
        *self.state.host.lock().unwrap() = instance.host().to_owned();
    }

    /// Each client rests after a transfer, so that a recovery has little to replay.
    pub fn set_gentle(&self, is_gentle: bool) {
        self.state.is_gentle.store(is_gentle, Relaxed);
    }

    pub fn done(&self) -> u64 {
        self.state.done.load(Relaxed)
    }

    #[track_caller]
    pub fn wait_for_more(&self, count: u64) {
        let goal = self.done() + count;
        eventually("more money has moved", || self.done() >= goal);
    }

    /// Returns how often a connection was lost or refused. Any other error is a failure.
    pub fn stop(mut self) -> u64 {
        self.state.is_over.store(true, Relaxed);
        self.clients
            .drain(..)
            .for_each(|client| client.join().unwrap());
        self.state.interruptions.load(Relaxed)
    }

    /// By a scan, and through the index.
    #[track_caller]
    pub fn check(db: &mut Client) {
        for off in ["indexscan", "seqscan"] {
            let total = format!(
                "BEGIN; SET LOCAL enable_{off} = off; SET LOCAL enable_bitmapscan = off;
                 SELECT count(*), sum(balance) FROM accounts WHERE id > 0; COMMIT"
            );
            assert_eq!(db.text(&total), format!("{ACCOUNTS}|0"));
        }
    }
}

impl Drop for Transfers {
    fn drop(&mut self) {
        self.state.is_over.store(true, Relaxed);
    }
}

impl State {
    fn run(&self, random: &mut StdRng) {
        const OF_A_RESTART: [SqlState; 3] = [
            SqlState::ADMIN_SHUTDOWN,
            SqlState::CRASH_SHUTDOWN,
            SqlState::CANNOT_CONNECT_NOW,
        ];
        while let Err(error) = self.transfer(random) {
            assert!(
                error.code().is_none_or(|code| OF_A_RESTART.contains(code)),
                "{error:?}"
            );
            self.interruptions.fetch_add(1, Relaxed);
            if self.is_over.load(Relaxed) {
                break;
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn transfer(&self, random: &mut StdRng) -> Result<(), postgres::Error> {
        let host = self.host.lock().unwrap().clone();
        let mut db = Config::new()
            .host_path(host)
            .user(Instance::USER)
            .connect(NoTls)?;
        while !self.is_over.load(Relaxed) {
            // In the order of their keys, so that there is no deadlock.
            let from = random.random_range(1..ACCOUNTS);
            let (to, amount) = (
                random.random_range(from + 1..=ACCOUNTS),
                random.random_range(1..1000),
            );
            db.batch_execute(&format!(
                "UPDATE accounts SET balance = balance - {amount} WHERE id = {from};
                 UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"
            ))?;
            self.done.fetch_add(1, Relaxed);
            if self.is_gentle.load(Relaxed) {
                thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }
}
