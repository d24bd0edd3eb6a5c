//! One client's connection to one instance.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use anyhow::{Context, ensure};
use mlcache_workloads::{Answer, Call, Transaction, Workload};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage, Statement};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_STATEMENT: &str = "1h";
const RETRIED: [SqlState; 2] = [
    SqlState::T_R_SERIALIZATION_FAILURE,
    SqlState::T_R_DEADLOCK_DETECTED,
];
const MOST_ATTEMPTS: u32 = 10;

pub async fn connect(address: &Config) -> anyhow::Result<Client> {
    let connected = tokio::time::timeout(CONNECT_TIMEOUT, address.connect(NoTls)).await;
    let (client, connection) = connected.context("no answer in time")??;
    // Its error also fails the client's next call.
    tokio::spawn(connection);
    Ok(client)
}

pub enum Ending {
    /// With a digest of the rows, if they are to be compared.
    Done(Option<u64>),
    /// It writes, and this is a standby.
    Refused,
}

pub struct Session {
    /// Among the targets.
    pub instance: usize,
    pub client: Client,
    prepared: HashMap<&'static str, Statement>,
}

impl Session {
    pub async fn open(
        instance: usize,
        address: &Config,
        workload: &Workload,
    ) -> anyhow::Result<Self> {
        let client = connect(address).await?;
        client
            .batch_execute(&format!("SET statement_timeout = '{LONGEST_STATEMENT}'"))
            .await?;
        workload.enter(&client).await?;
        Ok(Self {
            instance,
            client,
            prepared: HashMap::new(),
        })
    }

    /// Fails if the answer is wrong. A conflict with another transaction is tried again.
    pub async fn run(&mut self, transaction: &Transaction) -> anyhow::Result<Ending> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let error = match (self.call(&transaction.call).await, &transaction.answer) {
                (Ok(rows), Answer::Repeatable) => {
                    return Ok(Ending::Done(Some(rows.cast_unsigned())));
                }
                (Ok(_), Answer::Any) => return Ok(Ending::Done(None)),
                (Ok(number), expected) => {
                    ensure!(
                        *expected == Answer::Number(number),
                        "a wrong answer: {number}, not {expected:?}"
                    );
                    return Ok(Ending::Done(None));
                }
                (Err(error), _) => error,
            };
            if matches!(transaction.call, Call::Text(_)) && error.code().is_some() {
                // A script may have begun a transaction.
                self.client
                    .batch_execute("ROLLBACK")
                    .await
                    .with_context(|| format!("{error:?}"))?;
            }
            match error.code() {
                Some(code) if transaction.answer == Answer::Error(code.clone()) => {
                    return Ok(Ending::Done(None));
                }
                Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => return Ok(Ending::Refused),
                Some(code) if RETRIED.contains(code) && attempts < MOST_ATTEMPTS => {}
                _ => return Err(error.into()),
            }
        }
    }

    /// Returns a prepared statement's number, or else a digest of the rows in any order.
    async fn call(&mut self, call: &Call) -> Result<i64, tokio_postgres::Error> {
        let (sql, values) = match call {
            Call::Prepared(sql, values) => (*sql, values),
            Call::Text(text) => {
                let messages = self.client.simple_query(text).await?;
                return Ok(messages
                    .iter()
                    .filter_map(digest)
                    .fold(0, i64::wrapping_add));
            }
        };
        if !self.prepared.contains_key(sql) {
            self.prepared.insert(sql, self.client.prepare(sql).await?);
        }
        let values = Vec::from_iter(values.iter().map(Box::as_ref));
        self.client
            .query_one(&self.prepared[sql], &values)
            .await?
            .try_get(0)
    }
}

fn digest(message: &SimpleQueryMessage) -> Option<i64> {
    let SimpleQueryMessage::Row(row) = message else {
        return None;
    };
    let mut hasher = DefaultHasher::new();
    (0..row.len()).for_each(|column| row.try_get(column).ok().hash(&mut hasher));
    Some(hasher.finish().cast_signed())
}
