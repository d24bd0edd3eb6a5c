//! The rules that set the baselines apart, each on a few blocks.

use mlcache_policy::*;

use crate::level::{A, B, hint, request};

const EVICTION: Arrival = Arrival::Write(WriteCause::Eviction);
const FILL: Arrival = Arrival::Fill(ReadMode::Read);

fn alone(policy: PolicyName, capacity: u32) -> Hierarchy {
    Hierarchy::new(Plan::new(policy, &[capacity]))
}

fn hits(levels: &mut Hierarchy, range: u64, blocks: impl IntoIterator<Item = u64>) -> usize {
    let blocks = blocks.into_iter();
    blocks
        .filter_map(|block| levels.access(request(A, range, block)))
        .count()
}

/// The block that made room.
#[track_caller]
fn victim(policy: &mut dyn Policy, request: Request, arrival: Arrival) -> BlockId {
    match policy.store(request, arrival) {
        Stored::Placed {
            demote: Some(victim),
            ..
        } => victim.block,
        other => panic!("{other:?}"),
    }
}

#[test]
fn postgres_clock_spares_a_block_for_as_many_rounds_as_it_was_used() {
    for (policy, survives) in [(PolicyName::ClockPg, 1), (PolicyName::Clock, 0)] {
        let mut cache = alone(policy, 4);
        hits(&mut cache, 0, [0; 9]);
        hits(&mut cache, 0, 1..9);
        assert_eq!(hits(&mut cache, 0, [0]), survives, "{policy}");
        hits(&mut cache, 0, 10..50);
        assert_eq!(hits(&mut cache, 0, [0]), 0, "{policy}");
    }
}

#[test]
fn postgres_clock_keeps_a_large_scan_to_a_ring_and_leaves_its_blocks_to_the_level_below() {
    let mut plan = Plan::new(PolicyName::Demote, &[400, 2000]);
    plan.levels[0].0 = PolicyName::ClockPg;
    let mut levels = Hierarchy::new(plan);
    levels.set_hints(A, &[hint(1, Pattern::Loop, 1000, 1.0)]);
    hits(&mut levels, 0, 0..368);
    assert_eq!(hits(&mut levels, 1, 0..1000), 0);
    assert!((0..368).all(|block| levels.access(request(A, 0, block)) == Some(0)));
    assert_eq!(hits(&mut levels, 1, 0..1000), 1000);
    assert!(levels.tally.total().levels[1].demotions == 0);
}

#[test]
fn karma_has_a_buffer_for_the_block_at_hand() {
    let plan = Plan {
        has_hints: true,
        ..Plan::new(PolicyName::Karma, &[5])
    };
    let mut cache = Hierarchy::new(plan);
    cache.set_hints(
        A,
        &[
            hint(0, Pattern::Random, 4, 1.0),
            hint(1, Pattern::Sequential, 99, 1.0),
        ],
    );
    hits(&mut cache, 0, 0..4);
    assert_eq!(hits(&mut cache, 1, [0, 0, 0, 1, 1, 0]), 3);
    assert_eq!(hits(&mut cache, 0, 0..4), 4);
}

#[test]
fn karma_stays_exclusive_where_mc2_shares() {
    for (name, wanted) in [(PolicyName::Karma, false), (PolicyName::Mc2, true)] {
        let mut level = name.build(Seat::server(9), ClicOptions::default());
        for client in [A, B] {
            level.set_hints(client, &[hint(0, Pattern::Random, 9, 1.0)]);
        }
        assert_eq!(
            level.read(request(A, 0, 0), ReadMode::Read),
            Lookup::Miss { wanted }
        );
    }
}

#[test]
fn slru_protects_what_a_read_has_hit_but_not_what_was_only_demoted_again() {
    let mut level = PolicyName::DemoteSlru.build(Seat::proxy(4), ClicOptions::default());
    for block in [0, 1, 1] {
        level.store(request(A, 0, block), Arrival::Demote);
    }
    level.read(request(A, 0, 0), ReadMode::Read);
    for block in 2..20 {
        level.store(request(A, 0, block), FILL);
    }
    let is_hit = [0, 1].map(|block| {
        matches!(
            level.read(request(A, 0, block), ReadMode::Read),
            Lookup::Hit(_)
        )
    });
    assert_eq!(is_hit, [true, false]);
}

#[test]
fn lru_sp_makes_a_client_pay_for_its_own_wrong_choice() {
    let mut level = PolicyName::LruSp.build(Seat::proxy(4), ClicOptions::default());
    level.set_hints(A, &[hint(0, Pattern::Loop, 9, 1.0)]);
    let [a0, a1, b0, b1, b2] =
        [(A, 0), (A, 1), (B, 10), (B, 11), (B, 12)].map(|(c, block)| request(c, 0, block));
    for request in [a0, b0, b1, a1] {
        level.store(request, FILL);
    }
    // A gives up its newest block, and its oldest takes that one's place.
    assert_eq!(victim(&mut *level, b2, FILL), a1.block);
    // The least recent block is now B's, but the miss is A's fault.
    assert_eq!(victim(&mut *level, a1, FILL), a0.block);
    assert_eq!(victim(&mut *level, a0, FILL), b0.block);
}

#[test]
fn tq_evicts_read_blocks_first_and_then_the_one_predicted_latest() {
    let mut level = PolicyName::Tq.build(Seat::proxy(3), ClicOptions::default());
    let page = |block, version| Request::new(BlockId::versioned(block, version), A, RangeId(0));
    assert_eq!(
        level.store(page(0, 0), Arrival::Write(WriteCause::Checkpoint)),
        Stored::Refused
    );
    // Block 1 is read long after its write, and block 2 soon.
    for (block, wait) in [(1, 50), (2, 5)] {
        level.store(page(block, 0), EVICTION);
        for _ in 0..wait {
            level.read(page(9, 0), ReadMode::Read);
        }
        level.read(page(block, 0), ReadMode::Read);
    }
    level.store(page(1, 1), EVICTION);
    assert_eq!(victim(&mut *level, page(2, 1), EVICTION), page(1, 0).block);
    assert_eq!(victim(&mut *level, page(3, 0), EVICTION), page(2, 0).block);
    assert_eq!(victim(&mut *level, page(4, 0), EVICTION), page(1, 1).block);
}

/// Range 0 is read 20 requests after each write. Rare ranges, one for each write, are never read.
fn clic_hits(clic: ClicOptions) -> usize {
    let mut cache = Hierarchy::new(Plan {
        clic,
        ..Plan::new(PolicyName::Clic, &[10])
    });
    let step = |&step: &u64| {
        cache.offer(request(A, 0, step + 5), EVICTION);
        (1..3).for_each(|nth| cache.offer(request(A, 2 * step + nth, 0), EVICTION));
        let hit = cache.access(request(A, 0, step)).is_some();
        hit && step >= 1000
    };
    (0..2000).filter(step).count()
}

#[test]
fn clic_learns_the_useful_hint_set_among_many_if_it_can_track_it() {
    let options = |window, top_k| ClicOptions {
        window: Some(window),
        decay: 1.0,
        top_k,
    };
    assert_eq!(clic_hits(options(400, 1000)), 1000);
    assert_eq!(clic_hits(options(400, 5)), 1000);
    assert_eq!(clic_hits(options(400, 1)), 0);
    assert_eq!(clic_hits(options(1_000_000, 1000)), 0);
}

#[test]
fn clic_remembers_earlier_windows_only_with_a_decay_below_1() {
    for (decay, wanted) in [(1.0, false), (0.5, true)] {
        let clic = ClicOptions {
            window: Some(10),
            decay,
            top_k: 9,
        };
        let mut cache = Hierarchy::new(Plan {
            clic,
            ..Plan::new(PolicyName::Clic, &[1])
        });
        hits(&mut cache, 1, [0]);
        hits(&mut cache, 0, [0; 5]);
        // Range 0's block is overwritten, so that range 1 takes the level back.
        cache.retire(request(A, 0, 0));
        hits(&mut cache, 1, 1..30);
        let lookup = cache.level(A, 0).read(request(A, 0, 7), ReadMode::Read);
        assert_eq!(lookup, Lookup::Miss { wanted });
    }
}

#[test]
fn a_ulc_server_obeys_tags_and_tells_the_owner_what_it_evicts() {
    let mut server = PolicyName::Ulc.build(Seat::server(1), ClicOptions::default());
    let tagged = |client, block, level| Request {
        tag: Tag(level),
        ..request(client, 0, block)
    };
    assert_eq!(server.store(tagged(A, 0, 2), FILL), Stored::Refused);
    server.store(tagged(A, 0, 3), FILL);
    assert_eq!(
        server.read(tagged(B, 1, u8::MAX), ReadMode::ReadSave),
        Lookup::Miss { wanted: false }
    );
    server.store(tagged(B, 1, 3), FILL);
    let notices = [B, A, A].map(|client| server.next_departure(client).map(|notice| notice.block));
    assert_eq!(notices, [None, Some(request(A, 0, 0).block), None]);
}

#[test]
fn a_ulc_client_keeps_a_new_block_only_if_it_returns_sooner_than_the_yardstick() {
    let mut cache = alone(PolicyName::Ulc, 5);
    hits(&mut cache, 0, 0..4);
    hits(&mut cache, 0, 10..90);
    assert_eq!(hits(&mut cache, 0, 0..4), 4);
    hits(&mut cache, 0, [7, 8, 7, 9]);
    assert_eq!(
        [7, 1, 2, 3, 0].map(|block| hits(&mut cache, 0, [block])),
        [1, 1, 1, 1, 0]
    );
}

#[test]
fn a_checkpoint_does_not_cost_tq_a_cached_block() {
    let mut cache = alone(PolicyName::Tq, 2);
    let [old, new] =
        [0, 1].map(|version| Request::new(BlockId::versioned(7, version), A, RangeId(0)));
    cache.offer(old, EVICTION);
    cache.retire(old);
    cache.offer(new, Arrival::Write(WriteCause::Checkpoint));
    hits(&mut cache, 0, 0..9);
    assert_eq!(cache.access(new), Some(0));
}

#[test]
fn a_fill_that_no_read_came_before_ends_up_at_one_level() {
    use PolicyName::*;
    let kept = |policies: [PolicyName; 2], scan: bool| {
        let levels = policies.map(|policy| (policy, 800)).to_vec();
        let mut tier = Hierarchy::new(Plan {
            levels,
            is_tier: true,
            ..Plan::new(Lru, &[])
        });
        for block in 0..500 {
            tier.offer(
                Request {
                    scan,
                    ..request(A, 0, block)
                },
                Arrival::Fill(ReadMode::ReadSave),
            );
        }
        [0, 1].map(|level| tier.level(A, level).occupied())
    };
    assert_eq!(kept([Promote; 2], false), [500, 0]);
    assert_eq!(kept([Ulc; 2], false), [500, 0]);
    // The ring is no place to stay.
    assert_eq!(kept([ClockPg, Demote], true), [32, 500]);
}

#[test]
fn overwritten_versions_crowd_out_nothing() {
    for policy in PolicyName::ALL {
        let mut level = Hierarchy::new(Plan {
            is_tier: true,
            ..Plan::new(policy, &[200])
        });
        let page = |block, version| Request::new(BlockId::versioned(block, version), A, RangeId(0));
        let mut misses = 0;
        for (version, block) in
            (0..20).flat_map(|version| (0..100).map(move |block| (version, block)))
        {
            level.offer(page(block, version), Arrival::Fill(ReadMode::ReadSave));

            if let Some(old) = version.checked_sub(1).map(|old| page(block, old)) {
                misses += usize::from(level.access(old).is_none());
                level.retire(old);
            }
        }
        assert_eq!(misses, 0, "{policy}");
    }
}
