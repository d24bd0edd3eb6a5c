use mlcache_policy::Pattern::*;
use mlcache_policy::ReadMode::*;
use mlcache_policy::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::level::*;

#[test]
fn a_random_range_replaces_its_least_recently_used_block() {
    let mut level = Level::new(3, &[&[hint(1, Random, 100, 1.0)]]);
    level.demote(A, 1, 0..3);
    level.read(ReadSave, A, 1, 0..1);
    level.demote(A, 1, 3..4);
    assert_eq!(level.cached(1), [0, 2, 3]);
}

#[test]
fn a_loop_replaces_its_most_recently_used_block() {
    let mut level = Level::new(50, &[&[hint(1, Loop, 100, 1.0)]]);
    level.read(ReadSave, A, 1, 0..100);
    assert_eq!(level.cached(1), Vec::from_iter((0..49).chain([99])));
    for _ in 0..40 {
        assert!(level.read(ReadSave, A, 1, 0..100) >= 49);
    }
}

#[test]
fn a_sequential_range_is_never_stored() {
    let mut level = Level::new(50, &[&[hint(1, Sequential, 10, 1.0)]]);
    level.read(ReadSave, A, 1, 0..5);
    level.demote(A, 1, 5..10);
    assert_eq!(level.sizes([1]), [0]);
    assert_eq!(level.policy.placement(A).ranges[0].wants, Wants::default());
}

#[test]
fn a_block_of_a_range_that_became_sequential_is_discarded_and_not_demoted() {
    let mut level = Level::new(1, &[&[hint(1, Loop, 10, 1.0)]]);
    level.demote(A, 1, 0..1);
    let hints = [hint(1, Sequential, 10, 1.0), hint(2, Random, 10, 1.0)];
    level.policy.set_hints(A, &hints);
    let (slot, demote) = (Slot(0), None);
    let stored = level.store(request(A, 2, 0), Arrival::Demote);
    assert_eq!(stored, Stored::Placed { slot, demote });
}

#[test]
fn a_new_block_replaces_one_of_its_own_range() {
    let hints = [hint(1, Random, 4, 100.0), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(6, &[&hints]);
    level.demote(A, 1, 0..4);
    level.demote(A, 2, 0..50);
    assert_eq!(level.cached(1), [0, 1, 2, 3]);
    assert_eq!(level.cached(2), [48, 49]);
}

#[test]
fn a_range_without_space_is_refused_and_not_asked_for() {
    let hints = [hint(1, Random, 5, 100.0), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(4, &[&hints]);
    level.demote(A, 1, 0..4);
    let miss = level.policy.read(request(A, 2, 0), ReadSave);
    assert_eq!(miss, Lookup::Miss { wanted: false });
    let stored = level.store(request(A, 2, 0), Arrival::Demote);
    assert_eq!(stored, Stored::Refused);
    let placed = level.policy.placement(A).ranges;
    assert!(placed[0].wants.demotes && !placed[1].wants.demotes);
}

#[test]
fn a_read_leaves_nothing_behind_on_a_miss_and_a_read_save_does() {
    let mut level = Level::new(4, &[&[hint(1, Random, 10, 1.0)]]);
    level.read(Read, A, 1, 0..2);
    level.store(request(A, 1, 0), Arrival::Fill(Read));
    level.read(ReadSave, A, 1, 2..4);
    assert_eq!(level.cached(1), [2, 3]);
}

#[test]
fn a_block_that_was_read_is_the_first_to_go_and_is_not_demoted() {
    let hints = [hint(1, Random, 3, 100.0), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(4, &[&hints]);
    level.demote(A, 1, 0..3);
    level.demote(A, 2, 0..1);
    assert_eq!(level.read(Read, A, 1, 2..3), 1);
    assert_eq!(level.cached(1), [0, 1, 2], "kept while there is no need");
    let stored = level.store(request(A, 2, 1), Arrival::Demote);
    assert!(matches!(stored, Stored::Placed { demote: None, .. }));
    assert_eq!(level.cached(1), [0, 1]);
}

#[test]
fn a_range_may_exceed_its_allocation_while_there_is_room() {
    let hints = [hint(1, Random, 10, 100.0), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(10, &[&hints]);
    assert_eq!(level.allocated(A), [10, 0]);
    level.demote(A, 2, 0..10);
    assert_eq!(level.sizes([1, 2]), [0, 10]);
}

#[test]
fn new_hints_evict_nothing_until_better_blocks_come_and_then_the_worst_first() {
    let ranges =
        |accesses: [f64; 3]| [1, 2, 3].map(|r| hint(r, Random, 10, accesses[r as usize - 1]));
    let mut level = Level::new(10, &[&ranges([3.0, 2.0, 1.0])]);
    level.demote(A, 1, 0..5);
    level.demote(A, 2, 0..5);
    level.policy.set_hints(A, &ranges([1.0, 2.0, 3.0]));
    assert_eq!(level.read(ReadSave, A, 1, 0..5), 5);
    level.demote(A, 3, 0..4);
    assert_eq!(level.sizes([1, 2, 3]), [1, 5, 4]);
    level.demote(A, 3, 4..8);
    assert_eq!(level.sizes([1, 2, 3]), [0, 2, 8]);
}

#[test]
fn blocks_of_a_range_that_the_hints_dropped_go_before_any_other() {
    let hints = [hint(1, Random, 5, 9.0), hint(2, Random, 1, 1.0)];
    let mut level = Level::new(10, &[&hints]);
    level.demote(A, 2, 0..5);
    level.demote(A, 1, 0..5);
    level.policy.set_hints(A, &hints[1..]);
    level.demote(A, 9, 0..3);
    assert_eq!(level.sizes([1, 2, 9]), [2, 5, 3]);
}

#[test]
fn an_unhinted_block_joins_its_partition_once_it_is_used_with_a_hint() {
    let mut level = Level::new(4, &[&[]]);
    level.demote(A, 1, 0..4);
    level.policy.set_hints(A, &[hint(1, Loop, 4, 1.0)]);
    assert_eq!(level.read(ReadSave, A, 1, 0..3), 3);
    assert_eq!(level.partition(1).blocks, 3);
}

#[test]
fn an_overwritten_block_is_the_first_to_go() {
    let mut level = Level::new(3, &[&[hint(1, Random, 10, 1.0)]]);
    level.demote(A, 1, 0..3);
    level.policy.retire(request(A, 1, 2));
    level.demote(A, 1, 3..4);
    assert_eq!(level.cached(1), [0, 1, 3]);
}

#[test]
fn blocks_that_left_a_loop_do_not_stay_under_mru_for_ever() {
    let mut level = Level::new(10, &[&[hint(1, Loop, 10, 1.0)]]);
    level.read(ReadSave, A, 1, 0..10);
    for _ in 0..20 {
        level.read(ReadSave, A, 1, 100..110);
    }
    assert_eq!(level.read(ReadSave, A, 1, 100..110), 10);
}

fn three_levels(hints: &[Hint]) -> Hierarchy {
    let mut levels = Hierarchy::new(Plan::new(PolicyName::Mc2, &[10, 10, 10]));
    levels.set_hints(A, hints);
    levels
}

#[test]
fn better_ranges_are_placed_higher_and_one_is_split_at_each_boundary() {
    let hints = [(1, 14, 1.0), (2, 6, 9.0), (3, 10, 5.0)].map(|(r, n, f)| hint(r, Loop, n, f));
    let mut levels = three_levels(&hints);
    let allocated = [0, 1, 2].map(|level| {
        let ranges = levels.level(A, level).placement(A).ranges;
        Vec::from_iter(ranges.iter().map(|range| range.allocated))
    });
    assert_eq!(allocated, [[0, 6, 4], [4, 0, 6], [10, 0, 0]]);

    let mut sources = Vec::new();
    for _ in 0..5 {
        sources.clear();
        for hint in &hints {
            let blocks = (0..hint.blocks).map(|b| request(A, hint.range.0, b.into()));
            sources.push(Vec::from_iter(blocks.map(|block| levels.access(block))));
        }
    }
    assert!(sources[0].iter().all(|&s| s == Some(1) || s == Some(2)));
    assert!(sources[1].iter().all(|&s| s == Some(0)));
    assert!(sources[2].iter().all(|&s| s == Some(0) || s == Some(1)));
}

#[test]
fn a_split_random_range_is_one_lru_stack_across_the_levels() {
    let mut levels = three_levels(&[hint(1, Random, 45, 1.0)]);
    let (mut stack, mut random) = (Vec::new(), StdRng::seed_from_u64(1));
    for _ in 0..5000 {
        let block = random.random_range(0..45);
        let depth = stack.iter().position(|&other| other == block);
        stack.retain(|&other| other != block);
        stack.insert(0, block);
        let expected = depth.map(|depth| depth / 10).filter(|&level| level < 3);
        assert_eq!(levels.access(request(A, 1, block)), expected);
    }
}

#[test]
fn a_split_loop_hits_as_if_the_levels_were_one() {
    let mut levels = three_levels(&[hint(1, Loop, 60, 1.0)]);
    let mut pass = || {
        (0..60)
            .filter_map(|b| levels.access(request(A, 1, b)))
            .count()
    };
    let hits: Vec<usize> = (0..20).map(|_| pass()).collect();
    // MRU's window drifts, and each level may lose a block a pass to that.
    assert!(hits[1..].iter().all(|&hits| hits >= 27), "{hits:?}");
}

#[test]
fn a_range_that_lives_below_is_read_without_demotions() {
    let mut levels = Hierarchy::new(Plan::new(PolicyName::Mc2, &[10, 10]));
    levels.set_hints(A, &[hint(1, Loop, 10, 9.0), hint(2, Loop, 10, 1.0)]);
    for (range, source) in [(1, None), (2, None), (2, Some(1)), (1, Some(0))] {
        for block in 0..10 {
            assert_eq!(levels.access(request(A, range, block)), source);
        }
    }
    assert!(levels.tally.total().levels[1].demotions == 0);
}

#[test]
fn without_hints_karma_is_demote() {
    let [mut karma, mut demote] = [PolicyName::Mc2, PolicyName::Demote]
        .map(|name| Hierarchy::new(Plan::new(name, &[8, 8, 8])));
    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..5000 {
        let request = request(A, random.random_range(0..3), random.random_range(0..12));
        assert_eq!(karma.access(request), demote.access(request));
    }
    assert_eq!(karma.tally, demote.tally);
}
