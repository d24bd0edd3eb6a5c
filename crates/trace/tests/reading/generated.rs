//! Generated workloads.

use std::collections::{HashMap, HashSet};

use mlcache_policy::ClientId;
use mlcache_trace::*;

use crate::files::{blocks_of, drain};

const MIX: &str = "loop:50:2,zipf:5000:4,skewed:100,uniform:30,uniform:30,sequential:1";

fn generator(clients: usize, seed: u64) -> Generator {
    Generator::new(&vec![MIX.parse().unwrap(); clients], 200_000, seed)
}

#[test]
fn a_seed_fixes_the_requests() {
    let [first, again, other] = [1, 1, 2].map(|seed| drain(&mut generator(2, seed)).unwrap());
    assert!(first == again && first != other);
}

#[test]
fn the_hints_tell_the_truth() {
    let events = drain(&mut generator(1, 1)).unwrap();
    let Event::Hints(_, hints) = &events[0] else {
        panic!("no hints")
    };
    let mut ranges: HashMap<_, Vec<_>> = HashMap::new();
    for event in &events[1..] {
        let Event::Read(request, _) = event else {
            panic!("{event:?}")
        };
        ranges.entry(request.range).or_default().push(request.block);
    }
    assert_eq!(ranges.len(), hints.hints.len());
    for hint in &hints.hints {
        let reads = &ranges[&hint.range];
        assert!(
            (reads.len() as f64 / 200_000.0 - hint.accesses / 10.0).abs() < 0.003,
            "{hint:?}"
        );
        let distinct = HashSet::<_>::from_iter(reads).len();
        match hint.pattern.as_str() {
            "sequential" => assert_eq!(distinct, reads.len()),
            _ => assert!(
                (0.8..=1.0).contains(&(distinct as f64 / f64::from(hint.blocks))),
                "{hint:?}"
            ),
        }
    }
}

#[test]
fn clients_share_their_blocks_unless_they_are_disjoint() {
    let common = |is_disjoint| {
        let events =
            drain(&mut *Interleaved::of(vec![Box::new(generator(2, 1))], is_disjoint).unwrap());
        let (first, second): (Vec<_>, Vec<_>) = events
            .unwrap()
            .into_iter()
            .partition(|e| e.client() == ClientId(0));
        let first = HashSet::<_>::from_iter(blocks_of(&first));
        blocks_of(&second)
            .iter()
            .filter(|block| first.contains(block))
            .count()
    };
    assert!(common(false) > 80_000 && common(true) == 0);
}
