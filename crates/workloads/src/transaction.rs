//! One unit of work, and what should come of it.

use std::sync::Arc;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

pub type Parameter = Box<dyn ToSql + Sync>;

pub enum Call {
    /// One statement, which a connection prepares once. It returns one `bigint`.
    Prepared(&'static str, Vec<Parameter>),
    /// Any statements, planned anew.
    Text(Arc<str>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Any,
    Number(i64),
    /// Every run with the same seed gets the same rows.
    Repeatable,
    /// The transaction is meant to roll back with this error.
    Error(SqlState),
}

pub struct Transaction {
    pub name: Arc<str>,
    pub call: Call,
    /// A standby may run it.
    pub only_reads: bool,
    pub answer: Answer,
}
