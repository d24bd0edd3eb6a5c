//! Derived from TPC-C: its schema, its five transactions in their mix, and its consistency
//! conditions. Clients neither key nor think, and each transaction picks its home warehouse anew.

use rand::RngExt;
use rand::rngs::StdRng;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use crate::{Answer, Call, Parameter, Transaction};

const DISTRICTS: i32 = 10;
const CUSTOMERS: i32 = 3000;
const ITEMS: i32 = 100_000;

/// The A and the C of NURand (clause 2.1.6).
struct NonUniform(i32, i32);

/// The data is loaded with a C of 157, and the two must differ by 65 to 119.
const LAST_NAME: NonUniform = NonUniform(255, 223);
const CUSTOMER: NonUniform = NonUniform(1023, 259);
const ITEM: NonUniform = NonUniform(8191, 7911);

impl NonUniform {
    fn draw(&self, least: i32, most: i32, random: &mut StdRng) -> i32 {
        let mixed = random.random_range(0..=self.0) | random.random_range(least..=most);
        (mixed + self.1) % (most - least + 1) + least
    }
}

pub async fn load(client: &Client, warehouses: u32, seed: u64) -> anyhow::Result<()> {
    let seed = (seed % 1000) as f64 / 1000.0;
    let settings = format!("SET bench.warehouses = {warehouses}; SELECT setseed({seed})");
    for script in [
        &settings,
        include_str!("tables.sql"),
        include_str!("rows.sql"),
        include_str!("transactions.sql"),
    ] {
        client.batch_execute(script).await?;
    }
    Ok(())
}

/// For each condition, the rows that break it.
pub async fn violations(client: &Client) -> anyhow::Result<Vec<(i32, i64)>> {
    // Whole tables are compared, and on a slow volume a scan is the quickest way through them.
    client
        .batch_execute("SET enable_indexscan = off; SET enable_bitmapscan = off")
        .await?;
    let rows = client.query(include_str!("conditions.sql"), &[]).await?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

struct Dice<'a> {
    random: &'a mut StdRng,
    warehouses: i32,
    home: i32,
}

impl Dice<'_> {
    fn chance(&mut self, percent: u32) -> bool {
        self.random.random_ratio(percent, 100)
    }

    fn between(&mut self, least: i32, most: i32) -> i32 {
        self.random.random_range(least..=most)
    }

    /// Another than the home warehouse, if there is one.
    fn remote(&mut self) -> i32 {
        (self.home - 1 + self.between(1, (self.warehouses - 1).max(1))) % self.warehouses + 1
    }

    /// An id, or else the number of a last name.
    fn customer(&mut self) -> [Parameter; 2] {
        let (id, name) = match self.chance(60) {
            true => (None, Some(LAST_NAME.draw(0, 999, self.random))),
            false => (Some(CUSTOMER.draw(1, CUSTOMERS, self.random)), None),
        };
        [Box::new(id), Box::new(name)]
    }

    /// The items, their warehouses and their quantities. They are sorted, so that no two orders
    /// deadlock.
    fn lines(&mut self, with_unknown_item: bool) -> [Parameter; 3] {
        let mut lines = Vec::from_iter((0..self.between(5, 15)).map(|_| {
            let supplier = if self.chance(1) {
                self.remote()
            } else {
                self.home
            };
            [
                ITEM.draw(1, ITEMS, self.random),
                supplier,
                self.between(1, 10),
            ]
        }));
        if with_unknown_item {
            lines[0][0] = ITEMS + 1;
        }
        lines.sort_unstable();
        [0, 1, 2].map(|column| {
            Box::new(Vec::from_iter(lines.iter().map(|line| line[column]))) as Parameter
        })
    }
}

pub fn transaction(warehouses: u32, random: &mut StdRng) -> Transaction {
    let warehouses = warehouses as i32;
    let (home, district) = (
        random.random_range(1..=warehouses),
        random.random_range(1..=DISTRICTS),
    );
    let mut dice = Dice {
        random,
        warehouses,
        home,
    };
    let mut values: Vec<Parameter> = vec![Box::new(home), Box::new(district)];
    let mut answer = Answer::Any;
    let (name, sql, only_reads) = match dice.between(1, 100) {
        1..=45 => {
            let rolls_back = dice.chance(1);
            if rolls_back {
                answer = Answer::Error(SqlState::NO_DATA_FOUND);
            }
            values.push(Box::new(CUSTOMER.draw(1, CUSTOMERS, dice.random)));
            values.extend(dice.lines(rolls_back));
            (
                "new order",
                "SELECT new_order($1, $2, $3, $4, $5, $6)",
                false,
            )
        }
        46..=88 => {
            let (warehouse, district) = match dice.chance(15) {
                true => (dice.remote(), dice.between(1, DISTRICTS)),
                false => (home, district),
            };
            let cents = dice.between(100, 500_000);
            values.extend([warehouse, district, cents].map(|value| Box::new(value) as Parameter));
            values.extend(dice.customer());
            (
                "payment",
                "SELECT payment($1, $2, $3, $4, $5, $6, $7)",
                false,
            )
        }
        89..=92 => {
            values.extend(dice.customer());
            ("order status", "SELECT order_status($1, $2, $3, $4)", true)
        }
        // A carrier is from 1 to 10, as a district is.
        93..=96 => ("delivery", "SELECT delivery($1, $2)", false),
        _ => {
            values.push(Box::new(dice.between(10, 20)));
            ("stock level", "SELECT stock_level($1, $2, $3)", true)
        }
    };
    Transaction {
        name: name.into(),
        call: Call::Prepared(sql, values),
        only_reads,
        answer,
    }
}
