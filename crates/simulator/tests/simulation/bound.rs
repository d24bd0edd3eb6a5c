//! The offline policies, against a naive model and against every online one.

use mlcache_policy::*;
use mlcache_simulator::{Contender, Experiment, Row};
use mlcache_trace::{About, Event, Hints, Outcome, Server};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::runs::{Script, experiment, rows};

pub fn assert_none_beats_the_bound(rows: &[Row]) {
    let bound = rows.iter().find(|row| row.policy == "bound").unwrap();
    for row in rows {
        assert!(row.cost >= bound.cost, "{row:?}\n{bound:?}");
        for levels in 1..=row.hits.len() {
            let hits = |row: &Row| row.hits[..levels].iter().sum::<u64>();
            assert!(hits(row) <= hits(bound), "{row:?}\n{bound:?}");
        }
    }
}

fn naive_opt(blocks: &[u64], capacity: usize, may_decline: bool) -> u64 {
    let (mut cache, mut hits) = (Vec::new(), 0);
    for (now, &block) in blocks.iter().enumerate() {
        let next = |cached: &u64| {
            blocks[now + 1..]
                .iter()
                .position(|b| b == cached)
                .unwrap_or(usize::MAX)
        };
        if cache.contains(&block) {
            hits += 1;
            continue;
        }
        cache.extend(may_decline.then_some(block));
        cache.sort_by_key(next);
        cache.truncate(capacity - usize::from(!may_decline));
        cache.extend((!may_decline).then_some(block));
    }
    hits
}

#[test]
fn opt_and_the_bound_evict_what_is_read_last() {
    for seed in 0..100 {
        let random = &mut StdRng::seed_from_u64(seed);
        let blocks = Vec::from_iter((0..300).map(|_| random.random_range(0..25)));
        let levels = [(); 2].map(|()| random.random_range(1..10));
        let events = Vec::from_iter(
            blocks
                .iter()
                .map(|&block| Event::plain_read(block, ClientId(0))),
        );
        let rows = rows(
            &experiment("opt,bound", &levels, 0),
            &mut Script(About::default(), events.into_iter()),
        );
        let naive = |capacity: u32, may_decline| naive_opt(&blocks, capacity as usize, may_decline);
        assert_eq!(rows[0].hits[0], naive(levels[0], false));
        let (first, both) = (naive(levels[0], true), naive(levels[0] + levels[1], true));
        assert_eq!(rows[1].hits, [first, both - first]);
    }
}

fn wild_trace(random: &mut StdRng, is_recording: bool) -> Script {
    let clients = random.random_range(1..4);
    let mut events = Vec::new();
    for step in 0..600 {
        let client = ClientId(if step < clients {
            step
        } else {
            random.random_range(0..clients)
        });
        let range = random.random_range(0..3);
        let block = if range == 0 {
            u64::from(step) / 3 % 9
        } else {
            random.random_range(0..10)
        };
        let mut request = Request::new(
            BlockId::versioned(range * 10 + block, 0),
            client,
            RangeId(range),
        );
        request.scan = random.random_ratio(1, 10);
        let hint = |range| {
            Hint::new(
                RangeId(range),
                Pattern::ALL[random.random_range(0..4)],
                10,
                random.random(),
            )
        };
        let hints = Box::new(Hints {
            buffers: 4,
            hints: (0..3).map(hint).collect(),
        });
        events.push(
            match if step < clients {
                0
            } else {
                random.random_range(0..30)
            } {
                0 => Event::Hints(client, hints),
                1 => Event::Write(request, WriteCause::Eviction),
                2 => Event::Overwritten(request),
                3 if is_recording => Event::Resident(request),
                4 if is_recording => Event::Read(request, Some(Outcome::Unasked)),
                5..12 if is_recording => Event::Evict(request),
                _ => Event::Read(request, None),
            },
        );
    }
    let about = About {
        server: is_recording.then(|| Server {
            policy: "lru".into(),
            blocks: 1,
        }),
        has_hints: true,
        clients: vec![String::new(); clients as usize],
        ..About::default()
    };
    Script(about, events.into_iter())
}

#[test]
fn no_policy_beats_the_bound_with_any_levels_clients_or_warm_up() {
    for seed in 0..150 {
        let random = &mut StdRng::seed_from_u64(seed);
        let levels =
            Vec::from_iter((0..random.random_range(1..5)).map(|_| random.random_range(0..9)));
        let any = |_| PolicyName::ALL[random.random_range(0..PolicyName::ALL.len())];
        let mixed = Contender::Online(levels.iter().map(any).collect());
        let experiment = Experiment {
            contenders: Contender::all().chain([mixed]).collect(),
            sizes: vec![levels],
            warmup: random.random_range(0..200),
            ..Experiment::default()
        };
        assert_none_beats_the_bound(&rows(&experiment, &mut wild_trace(random, seed % 2 == 0)));
    }
}
