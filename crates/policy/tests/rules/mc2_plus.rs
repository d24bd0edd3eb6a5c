//! One test for each weakness of MC² that `mc2-plus` is to be rid of.

use std::collections::VecDeque;

use mlcache_policy::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::level::{A, B, hint, request};

const CAPACITY: u32 = 1000;

fn level(name: PolicyName, hints: &[&[Hint]]) -> Box<dyn Policy> {
    let seat = Seat {
        has_versions: false,
        ..Seat::server(CAPACITY)
    };
    let mut policy = name.build(seat, ClicOptions::default());
    for (client, hints) in (0..).zip(hints) {
        policy.set_hints(ClientId(client), hints);
    }
    policy
}

fn scanning(client: ClientId, block: u64) -> Request {
    Request {
        scan: true,
        ..request(client, 1, block)
    }
}

fn is_hit(policy: &mut dyn Policy, request: Request) -> bool {
    match policy.read(request, ReadMode::ReadSave) {
        Lookup::Hit(_) => return true,
        Lookup::Miss { wanted: true } => {
            policy.store(request, Arrival::Fill(ReadMode::ReadSave));
        }
        _ => {}
    }
    false
}

/// Of the second half of the requests.
fn hit_ratio(policy: &mut dyn Policy, mut next: impl FnMut(u64, &mut StdRng) -> Request) -> f64 {
    const HALF: u64 = 60_000;
    let random = &mut StdRng::seed_from_u64(1);
    let hits = (0..2 * HALF).filter(|&step| is_hit(policy, next(step, random)) && step >= HALF);
    let ratio = hits.count() as f64 / HALF as f64;
    policy.validate().unwrap();
    ratio
}

/// Under `mc2`, and under `mc2-plus`.
fn hit_ratios(hints: &[&[Hint]], next: impl Fn(u64, &mut StdRng) -> Request) -> [f64; 2] {
    [PolicyName::Mc2, PolicyName::Mc2Plus].map(|name| hit_ratio(&mut *level(name, hints), &next))
}

const LOOP: u64 = 3000;

fn two_loops(lag: u64) -> [f64; 2] {
    let hints = [hint(1, Pattern::Loop, LOOP as u32, 1.0)];
    hit_ratios(&[&hints, &hints], |step, _| match step % 2 {
        0 => scanning(A, (step / 2 + lag) % LOOP),
        _ => scanning(B, step / 2 % LOOP),
    })
}

#[test]
fn a_shared_loop_keeps_a_fixed_part_when_its_clients_are_out_of_step() {
    let [mc2, plus] = two_loops(LOOP / 2);
    assert!(mc2 < 0.05 && plus > 0.3, "{mc2} {plus}");
}

#[test]
fn a_close_follower_has_a_window_beside_the_fixed_part() {
    let [mc2, plus] = two_loops(50);
    assert!(mc2 < 0.51 && plus > 0.6, "{mc2} {plus}");
}

#[test]
fn wrong_hints_are_unlearnt() {
    let hints = [
        hint(1, Pattern::Random, 900, 1.0),
        hint(2, Pattern::Random, 20_000, 1e6),
    ];
    let [mc2, plus] = hit_ratios(&[&hints], |step, random| match step % 2 {
        0 => request(A, 1, random.random_range(0..900)),
        _ => request(A, 2, random.random_range(0..20_000)),
    });
    assert!(mc2 < 0.1 && plus > 0.48, "{mc2} {plus}");
}

#[test]
fn frequency_counts_within_a_range() {
    let hints = [hint(1, Pattern::Skewed, 50_000, 1.0)];
    let [mc2, plus] = hit_ratios(&[&hints], |step, random| {
        request(
            A,
            1,
            random.random_range(0..[800, 50_000][step as usize % 2]),
        )
    });
    assert!(plus > 0.47 && plus > mc2 + 0.1, "{mc2} {plus}");
}

#[test]
fn space_follows_gain_and_not_activity() {
    let (busy, quiet) = (
        [hint(1, Pattern::Random, 1_000_000, 1.0)],
        [hint(2, Pattern::Random, 800, 1.0)],
    );
    let [mc2, plus] = hit_ratios(&[&busy, &quiet], |step, random| match step % 5 {
        0 => request(B, 2, random.random_range(0..800)),
        _ => request(A, 1, random.random_range(0..1_000_000)),
    });
    assert!(plus > 0.19 && plus > mc2 + 0.05, "{mc2} {plus}");
}

#[test]
fn a_client_that_gains_less_keeps_a_floor() {
    let policy = &mut *level(PolicyName::Mc2Plus, &[]);
    policy.set_hints(A, &[hint(1, Pattern::Random, 2000, 1.0)]);
    policy.set_hints(B, &[hint(2, Pattern::Random, 4000, 1.0)]);
    hit_ratio(policy, |step, random| match step % 4 {
        0 => request(B, 2, random.random_range(0..4000)),
        _ => request(A, 1, random.random_range(0..2000)),
    });
    assert!(
        (50..200).contains(&policy.placement(B).held),
        "{:?}",
        policy.placement(B)
    );
}

#[test]
fn the_cached_part_of_a_loop_is_in_long_pieces() {
    let policy = &mut *level(
        PolicyName::Mc2Plus,
        &[&[hint(1, Pattern::Loop, LOOP as u32, 1.0)]],
    );
    hit_ratio(policy, |step, _| scanning(A, step % LOOP));
    let pass = Vec::from_iter((0..LOOP).map(|block| is_hit(policy, scanning(A, block))));
    let pieces = pass.chunk_by(bool::eq).filter(|piece| piece[0]).count();
    let hits = pass.iter().filter(|&&is_hit| is_hit).count();
    assert!(hits > 950 && pieces < 30, "{hits} hits in {pieces} pieces");
}

/// Below a FIFO of 500 blocks, which does as it is told.
fn demotions_and_misses(blocks: u64) -> (u32, u32) {
    let policy = &mut *level(PolicyName::Mc2Plus, &[]);
    policy.set_above(
        A,
        Above {
            blocks: 500,
            life: None,
        },
    );
    let (random, mut above) = (&mut StdRng::seed_from_u64(1), VecDeque::new());
    let (mut demotions, mut misses, mut must_demote) = (0, 0, false);
    for step in 0..100_000 {
        if step % 500 == 0 {
            policy.set_hints(A, &[hint(1, Pattern::Random, blocks as u32, 1.0)]);
            must_demote = policy.placement(A).of(RangeId(1)).wants.demotes;
        }
        let read = request(A, 1, random.random_range(0..blocks));
        if above.contains(&read) {
            continue;
        }
        if let Lookup::Miss { wanted } = policy.read(read, ReadMode::Read) {
            misses += 1;
            if wanted {
                policy.store(read, Arrival::Fill(ReadMode::Read));
            }
        }
        above.push_front(read);
        if let Some(evicted) = above.remove(500).filter(|_| must_demote) {
            demotions += 1;
            policy.store(evicted, Arrival::Demote);
        }
    }
    (demotions, misses)
}

#[test]
fn demotions_are_asked_for_only_where_they_pay() {
    // Without demotions, the levels would hold many of the same blocks.
    let (demotions, misses) = demotions_and_misses(1500);
    assert!(
        demotions > 40_000 && misses < 10_000,
        "{demotions} {misses}"
    );
    for blocks in [900, 1_000_000] {
        let demotions = demotions_and_misses(blocks).0;
        assert!(demotions < 10_000, "{blocks}: {demotions}");
    }
}

/// A full level begins to ask for demotions, and already has the block of each. After so many, it stops.
fn needless_demotions(above: u32) -> u64 {
    let hints = [hint(1, Pattern::Random, 2000, 1.0)];
    let policy = &mut *level(PolicyName::Mc2Plus, &[&hints]);
    policy.set_above(A, Above::shared_buffers(above));
    hit_ratio(policy, |_, random| {
        request(A, 1, random.random_range(0..2000))
    });
    let cached = (0..2000)
        .map(|block| request(A, 1, block))
        .find(|&read| matches!(policy.read(read, ReadMode::ReadSave), Lookup::Hit(_)))
        .unwrap();
    let has_stopped = |_: &u64| {
        policy.set_hints(A, &hints);
        let is_asked = policy.placement(A).of(RangeId(1)).wants.demotes;
        assert_eq!(policy.store(cached, Arrival::Demote), Stored::Present);
        !is_asked
    };
    (0..10_000).find(has_stopped).unwrap()
}

#[test]
fn demotions_are_not_judged_by_the_blocks_that_were_kept_before_they_began() {
    for (above, in_both) in [(600, 600), (5000, u64::from(CAPACITY))] {
        let demotions = needless_demotions(above);
        assert!(
            (in_both + 1..in_both + 300).contains(&demotions),
            "{above}: {demotions}"
        );
    }
}

#[test]
fn the_books_hold_while_ranges_come_and_go() {
    let mut policy = PolicyName::Mc2Plus.build(Seat::server(20), ClicOptions::default());
    let random = &mut StdRng::seed_from_u64(1);
    for step in 0..600_000 {
        let range = step / 2000 + random.random_range(1..4);
        if step % 500 == 0 {
            policy.set_hints(A, &[hint(range, Pattern::Random, 50, 1.0)]);
            policy.validate().unwrap();
        }
        is_hit(&mut *policy, request(A, range, random.random_range(0..50)));
    }
    assert!(
        policy.partitions().len() < 100,
        "{}",
        policy.partitions().len()
    );
}

#[test]
fn a_level_that_changes_size_keeps_its_books_and_its_hot_blocks() {
    let mut policy = level(PolicyName::Mc2Plus, &[]);
    let random = &mut StdRng::seed_from_u64(1);
    let mut slots = Vec::<BlockId>::new();
    let hot = |block| request(A, 1, block);
    for capacity in [1000, 400, 5000, 3000, 1, 90, 2500, 300] {
        policy.resize(capacity, &mut |Removal { victim, last }| {
            assert_eq!(last.index() + 1, slots.len());
            slots.swap_remove(victim.index());
        });
        policy.validate().unwrap();
        assert!(policy.occupied() <= capacity && policy.occupied() as usize == slots.len());
        if capacity >= 300 && slots.len() >= 300 {
            let kept = (0..200).filter(|&block| slots.contains(&hot(block).block));
            let kept = kept.count();
            assert!(kept >= 190, "{kept} at {capacity}");
        }
        for _ in 0..30_000 {
            let request = match random.random() {
                true => hot(random.random_range(0..200)),
                false => request(B, 2, random.random_range(1000..50_000)),
            };
            if let Lookup::Hit(slot) = policy.read(request, ReadMode::ReadSave) {
                assert_eq!(slots[slot.index()], request.block);
            } else if let Stored::Placed { slot, .. } =
                policy.store(request, Arrival::Fill(ReadMode::ReadSave))
            {
                slots.resize(slots.len().max(slot.index() + 1), request.block);
                slots[slot.index()] = request.block;
            }
        }
        assert_eq!(policy.occupied(), capacity);
    }
}
