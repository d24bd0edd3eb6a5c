//! One table with rows as wide as pgbench's accounts. A balance follows from its key, so every
//! answer can be checked.

use rand::RngExt;
use rand::rngs::StdRng;
use tokio_postgres::Client;

use crate::{Answer, Call, Transaction};

const ROWS_PER_SCALE: i32 = 100_000;
/// It divides the number of rows.
const BALANCES: i32 = 1000;

fn rows(scale: u32) -> i32 {
    scale as i32 * ROWS_PER_SCALE
}

pub async fn load(client: &Client, scale: u32) -> anyhow::Result<()> {
    let script = format!(
        "CREATE TABLE accounts AS
             SELECT id, id / {ROWS_PER_SCALE} AS branch, id % {BALANCES} AS balance, ''::char(84) AS notes
             FROM (SELECT generate_series(1, {}) AS id) ids;
         ALTER TABLE accounts ADD PRIMARY KEY (id)",
        rows(scale)
    );
    Ok(client.batch_execute(&script).await?)
}

pub fn lookup(scale: u32, random: &mut StdRng) -> Transaction {
    let id = random.random_range(1..=rows(scale));
    Transaction {
        name: "lookup".into(),
        call: Call::Prepared(
            "SELECT balance::bigint FROM accounts WHERE id = $1",
            vec![Box::new(id)],
        ),
        only_reads: true,
        answer: Answer::Number((id % BALANCES).into()),
    }
}

pub fn scan(scale: u32) -> Transaction {
    Transaction {
        name: "scan".into(),
        call: Call::Prepared("SELECT sum(balance) FROM accounts", Vec::new()),
        only_reads: true,
        answer: Answer::Number(i64::from(rows(scale)) * i64::from(BALANCES - 1) / 2),
    }
}
