//! Seeded random requests against naive models.

use mlcache_policy::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const SEEDS: u64 = 60;
const STEPS: u32 = 1500;

fn request(random: &mut StdRng, clients: u32) -> Request {
    let range = random.random_range(0..5);
    Request {
        block: BlockId(range * 100 + random.random_range(0..12)),
        client: ClientId(random.random_range(0..clients)),
        range: RangeId(range),
        scan: false,
        tag: Tag::NONE,
    }
}

fn either<T>(random: &mut StdRng, a: T, b: T) -> T {
    if random.random() { a } else { b }
}

fn wild_hints(random: &mut StdRng) -> Vec<Hint> {
    let accesses = [0.0, 1.0, 7.0, 50.0, -1.0, f64::NAN, f64::INFINITY, f64::MAX];
    let skews = [vec![(100.0, 1.0)], vec![(10.0, 50.0), (60.0, 50.0)]];
    let hint = |random: &mut StdRng| Hint {
        range: RangeId(random.random_range(0..5)),
        pattern: Pattern::ALL[random.random_range(0..4)],
        blocks: [0, 3, 12, 12, u32::MAX][random.random_range(0..5)],
        accesses: accesses[random.random_range(0..accesses.len())],
        skew: (skews.get(random.random_range(0..4))).map(|s| s.clone().try_into().unwrap()),
        held_above: random.random_range(0..5),
    };
    let hints = random.random_range(0..6);
    (0..hints).map(|_| hint(random)).collect()
}

fn wild_above(random: &mut StdRng) -> Above {
    let lives = [0.0, 5.0, 900.0, -3.0, f64::NAN, f64::INFINITY];
    Above {
        blocks: [0, 10, u32::MAX][random.random_range(0..3)],
        life: lives.get(random.random_range(0..7)).copied(),
    }
}

/// The model is the caller's view: an array of slots that only `Placed` changes.
#[test]
fn every_policy_keeps_its_promises_and_its_books() {
    for (name, seed) in PolicyName::ALL
        .iter()
        .flat_map(|n| (0..SEEDS).map(move |s| (n, s)))
    {
        let random = &mut StdRng::seed_from_u64(seed);
        let capacity = seed as u32 % 30;
        let seat = Seat {
            capacity,
            level: random.random_range(1..4),
            is_last: random.random(),
            follows: random.random_ratio(1, 4),
            may_demote: random.random_ratio(3, 4),
            is_live: random.random(),
            has_versions: false,
        };
        let clic = ClicOptions {
            window: Some(50),
            decay: 0.5,
            top_k: 4,
        };
        let mut policy = name.build(seat, clic);
        let mut slots = vec![None; capacity as usize];
        for step in 0..STEPS {
            let at = format!("{name}, seed {seed}, step {step}");
            let mut request = request(random, 3);
            request.scan = random.random_ratio(1, 8);
            request.tag = Tag([0, 0, 0, 1, 2, 3, 4, 254, 255][random.random_range(0..9)]);
            let mode = either(random, ReadMode::Read, ReadMode::ReadSave);
            let write = either(random, WriteCause::Eviction, WriteCause::Checkpoint);
            let arrivals = [Arrival::Demote, Arrival::Fill(mode), Arrival::Write(write)];
            let expected = slots.iter().position(|&b| b == Some(request.block));
            match random.random_range(0..44) {
                40..42 => policy.departed(Departure {
                    block: request.block,
                    from: request.tag.0,
                    demoted: random.random(),
                }),
                42..44 => policy.set_above(request.client, wild_above(random)),
                0 => policy.leave(request.client),
                1..3 => policy.set_hints(request.client, &wild_hints(random)),
                3..6 => policy.retire(request),
                6..20 => match policy.read(request, mode) {
                    Lookup::Hit(slot) => assert_eq!(Some(slot.index()), expected, "{at}"),
                    _ => assert_eq!(None, expected, "{at}"),
                },
                _ => match policy.store(request, arrivals[random.random_range(0..3)]) {
                    Stored::Refused => {}
                    Stored::Present => assert!(expected.is_some(), "{at}"),
                    Stored::Placed { slot, demote } => {
                        assert_eq!(None, expected, "{at}");
                        let full = !slots.contains(&None);
                        let old = slots[slot.index()].replace(request.block);
                        let has_ring = *name == PolicyName::ClockPg;
                        assert!(old.is_none() || full || has_ring, "evicted with room: {at}");
                        assert!(demote.is_none_or(|down| Some(down.block) == old), "{at}");
                    }
                },
            }
            assert_eq!(policy.validate(), Ok(()), "{at}");
            assert_eq!(policy.occupied() as usize, slots.iter().flatten().count());
            let partitioned: u32 = policy.partitions().iter().map(|p| p.blocks).sum();
            let charged: u32 = (0..3).map(|c| policy.placement(ClientId(c)).held).sum();
            // These charge each block to the client that stored it, even once it is spent.
            let expected = match name {
                PolicyName::Karma | PolicyName::Mc2Plus => policy.occupied(),
                _ => partitioned,
            };
            assert_eq!(charged, expected, "{at}");
        }
    }
}

/// Moves or adds the block at the front, and returns how deep it was.
fn promote(stack: &mut Vec<BlockId>, block: BlockId, capacity: usize) -> Option<usize> {
    let depth = stack.iter().position(|&other| other == block);
    stack.retain(|&other| other != block);
    stack.insert(0, block);
    stack.truncate(capacity);
    depth
}

#[test]
fn lru_levels_each_see_the_misses_of_the_one_above() {
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut levels = Hierarchy::new(Plan::new(PolicyName::Lru, &[7, 20]));
        let (mut own, mut shared) = ([vec![], vec![]], vec![]);
        for _ in 0..STEPS {
            let request = request(random, 2);
            let expected = promote(&mut own[request.client.index()], request.block, 7).map(|_| 0);
            let expected = expected.or_else(|| promote(&mut shared, request.block, 20).map(|_| 1));
            assert_eq!(levels.access(request), expected, "seed {seed}");
        }
        assert!(levels.tally.total().levels[1].demotions == 0);
    }
}

#[test]
fn demote_levels_are_one_lru_stack() {
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut levels = Hierarchy::new(Plan::new(PolicyName::Demote, &[9, 9, 9]));
        let mut stack = vec![];
        for _ in 0..STEPS {
            let request = request(random, 1);
            let expected = promote(&mut stack, request.block, 27).map(|depth| depth / 9);
            assert_eq!(levels.access(request), expected, "seed {seed}");
        }
    }
}

/// Karma spelled out: sort every block of every range by gain, and keep the best.
#[test]
fn mc2_settles_on_the_allocation_with_the_highest_total_gain() {
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let capacity = random.random_range(1..60);
        let mut policy = PolicyName::Mc2.build(Seat::server(capacity), ClicOptions::default());
        for _ in 0..3 {
            let (mut hints, mut gains) = (vec![], vec![]);
            for range in (0..5).map(RangeId) {
                let accesses = random.random_range(1.0..100.0);
                let pattern = either(random, Pattern::Skewed, Pattern::Random);
                let blocks = 5 * random.random_range(3..6);
                gains.extend((0..blocks).map(|nth| match pattern {
                    Pattern::Skewed if nth < blocks / 5 => (4.0 * accesses / blocks as f64, range),
                    Pattern::Skewed => (0.25 * accesses / blocks as f64, range),
                    _ => (accesses / blocks as f64, range),
                }));
                hints.push(Hint::new(range, pattern, blocks, accesses));
            }
            gains.sort_by(|a, b| b.0.total_cmp(&a.0));
            gains.truncate(capacity as usize);

            policy.set_hints(ClientId(0), &hints);
            for _ in 0..STEPS {
                let mut request = request(random, 1);
                request.block = BlockId(random.random());
                policy.store(request, Arrival::Demote);
            }
            for placed in policy.placement(ClientId(0)).ranges {
                let best = gains.iter().filter(|gain| gain.1 == placed.range).count() as u32;
                assert_eq!(
                    (placed.cached, placed.allocated),
                    (best, best),
                    "seed {seed}"
                );
            }
        }
    }
}

/// Global allocation spelled out, for clients that each have one private random range.
#[test]
fn mc2_takes_blocks_from_the_least_recently_active_client() {
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut policy = PolicyName::Mc2.build(Seat::server(12), ClicOptions::default());
        let (mut stacks, mut activity) = ([vec![], vec![], vec![]], vec![]);
        for client in 0..3 {
            let hint = Hint::new(RangeId(client.into()), Pattern::Random, 99, 1.0);
            policy.set_hints(ClientId(client), &[hint]);
        }
        for step in 0..STEPS {
            // The first twelve requests fill each client's share.
            let (client, block) = match step {
                0..12 => (step % 3, step / 3),
                _ => (random.random_range(0..3), random.random_range(0..7)),
            };
            let request = Request {
                block: BlockId((client * 100 + block).into()),
                client: ClientId(client),
                range: RangeId(client.into()),
                scan: false,
                tag: Tag::NONE,
            };
            activity.retain(|&other| other != client as usize);
            activity.push(client as usize);
            let hit = promote(&mut stacks[client as usize], request.block, 99).is_some();
            if stacks.iter().map(Vec::len).sum::<usize>() > 12 {
                let victim = activity.iter().find(|&&c| !stacks[c].is_empty()).unwrap();
                stacks[*victim].pop();
            }
            let stored = policy.store(request, Arrival::Demote);
            assert_eq!(stored == Stored::Present, hit, "seed {seed}, step {step}");
        }
    }
}

#[test]
fn a_batch_has_the_effect_of_its_requests_one_by_one() {
    for seed in 0..5 * SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        let depth = random.random_range(1..5);
        let level = |_| {
            let any = PolicyName::ALL[random.random_range(0..PolicyName::ALL.len())];
            (
                either(random, any, PolicyName::Mc2),
                random.random_range(0..12),
            )
        };
        let plan = Plan {
            levels: (0..depth).map(level).collect(),
            has_hints: random.random(),
            ..Plan::new(PolicyName::Lru, &[])
        };
        let [mut batched, mut single] = [plan.clone(), plan].map(Hierarchy::new);
        for round in 0..10 {
            let (client, hints) = (ClientId(round % 3), wild_hints(random));
            let requests = Vec::from_iter((0..100).map(|_| request(random, 3)));
            batched.set_hints(client, &hints);
            single.set_hints(client, &hints);
            batched.access_all(requests.iter().copied());
            for request in requests {
                single.access(request);
            }
            assert_eq!(batched.tally, single.tally, "seed {seed}");
        }
    }
}
