//! Derived from TPC-H, without its refresh functions. The data and the queries' text come from the
//! `tpchgen` crate.

mod load;
mod parameters;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use tpchgen::q_and_a::queries;

pub use self::load::load;
use crate::{Answer, Call, Transaction};

pub const QUERIES: usize = 22;

/// `order` is what is left of the stream. Each stream has an order of its own.
pub fn next_in_stream(order: &mut Vec<i32>, scale: f64, random: &mut StdRng) -> Transaction {
    if order.is_empty() {
        order.extend(1..=QUERIES as i32);
        order.shuffle(random);
    }
    query(order.remove(0), scale, random)
}

/// `number` is from 1 to [`QUERIES`].
pub fn query(number: i32, scale: f64, random: &mut StdRng) -> Transaction {
    let values = parameters::draw(number, scale, random);
    // From the last, so that :1 does not spoil :10.
    let fill = |text: String, (index, value): (usize, &String)| {
        text.replace(&format!(":{}", index + 1), value)
    };
    let text = values.iter().enumerate().rev().fold(template(number), fill);
    Transaction {
        name: format!("query {number}").into(),
        call: Call::Text(text.into()),
        only_reads: true,
        answer: Answer::Repeatable,
    }
}

/// In PostgreSQL's dialect, and with the limits that the specification gives in words.
fn template(number: i32) -> String {
    let text = queries::query(number)
        .unwrap_or_default()
        .trim()
        .trim_end_matches(';');
    match number {
        1 => text.replace("day (3)", "day"),
        2 | 18 | 21 => format!("{text} limit 100"),
        3 => format!("{text} limit 10"),
        10 => format!("{text} limit 20"),
        // A standby cannot create the view.
        15 => {
            let text = text.replace("revenue:s", "revenue");
            let (view, rest) = text.split_once(';').unwrap_or_default();
            let (head, body) = view.split_once(") as").unwrap_or_default();
            let select = rest.split(';').next().unwrap_or_default();
            format!(
                "{}) as ({body}) {select}",
                head.replace("create view", "with")
            )
        }
        _ => text.to_owned(),
    }
}
