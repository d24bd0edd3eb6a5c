use std::collections::{BTreeMap, BTreeSet};

use mlcache_workloads::{Answer, Call, Transaction, Workload};

fn text(transaction: Transaction) -> String {
    match transaction.call {
        Call::Text(text) => text.to_string(),
        Call::Prepared(sql, values) => format!("{sql} {values:?}"),
    }
}

#[test]
fn tpcc_has_the_standard_mix_and_rolls_back_one_order_in_a_hundred() {
    let mut counts = BTreeMap::new();
    let mut rollbacks = 0;
    for transaction in (Workload::Tpcc { warehouses: 2 })
        .terminal(0, 1)
        .take(100_000)
    {
        rollbacks += u32::from(transaction.answer != Answer::Any);
        *counts
            .entry((transaction.name.to_string(), transaction.only_reads))
            .or_insert(0) += 1;
    }
    let percents = counts
        .iter()
        .map(|((name, reads), count)| (name.as_str(), *reads, (count + 500) / 1000));
    assert_eq!(
        Vec::from_iter(percents),
        [
            ("delivery", false, 4),
            ("new order", false, 45),
            ("order status", true, 4),
            ("payment", false, 43),
            ("stock level", true, 4)
        ]
    );
    assert!((380..520).contains(&rollbacks), "{rollbacks}");
}

#[test]
fn a_tpch_stream_has_every_query_once_in_an_order_and_with_values_of_its_own() {
    let workload = Workload::Tpch {
        scale: 1.0,
        streams: 1,
    };
    let names = |seed| Vec::from_iter(workload.terminal(0, seed).take(22).map(|query| query.name));
    assert_eq!(BTreeSet::from_iter(names(1)).len(), 22);
    assert_eq!(names(1), names(1));
    assert_ne!(names(1), names(2));
    let texts = BTreeSet::from_iter(workload.terminal(0, 1).take(44).map(text));
    assert!(texts.len() > 40 && texts.iter().all(|text| !text.contains(':')));
}

#[test]
fn in_the_pair_one_instance_repeats_query_3_and_the_next_query_7() {
    let names = |instance| {
        let terminal = Workload::TpchPair { scale: 1.0 }.terminal(instance, 1);
        BTreeSet::from_iter(terminal.take(5).map(|query| query.name.to_string()))
    };
    assert_eq!(
        [0, 1].map(names),
        ["query 3", "query 7"].map(|name| BTreeSet::from([name.to_owned()]))
    );
}
