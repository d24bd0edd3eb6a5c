use mlcache_policy::Pattern::*;
use mlcache_policy::ReadMode::*;
use mlcache_policy::*;

use crate::level::*;

fn sharing(capacity: u32, patterns: [Pattern; 2]) -> Level {
    let [a, b] = patterns.map(|pattern| [hint(1, pattern, 100, 1.0)]);
    Level::new(capacity, &[&a, &b])
}

#[test]
fn a_shared_partition_keeps_what_a_read_missed() {
    let mut level = sharing(10, [Random, Skewed]);
    assert!(level.partition(1).shared);
    assert!(level.policy.placement(A).ranges[0].wants.reads);
    level.read(Read, A, 1, 0..5);
    assert_eq!(level.read(Read, B, 1, 0..5), 5);
}

#[test]
fn reads_and_demotions_count_alike_in_a_shared_random_partition() {
    let mut level = sharing(4, [Random, Skewed]);
    level.demote(A, 1, 0..4);
    level.read(Read, A, 1, 0..1);
    level.demote(B, 1, 1..2);
    level.demote(A, 1, 4..6);
    assert_eq!(level.cached(1), [0, 1, 4, 5]);
}

#[test]
fn exclusivity_returns_when_the_second_client_moves_on() {
    let mut level = sharing(10, [Random, Random]);
    level.policy.set_hints(B, &[]);
    assert!(!level.partition(1).shared);
    level.read(Read, A, 1, 0..5);
    assert_eq!(level.sizes([1]), [0]);
}

#[test]
fn a_shared_loop_is_lru_so_that_a_follower_hits() {
    let mut level = sharing(20, [Loop, Loop]);
    let mut follower_hits = 0;
    for start in (0..100).step_by(10) {
        level.read(ReadSave, A, 1, start..start + 10);
        follower_hits += level.read(ReadSave, B, 1, start..start + 10);
    }
    assert_eq!(follower_hits, 100);
    assert_eq!(level.partition(1).replacement, Replacement::Lru);
}

#[test]
fn a_scanning_client_takes_hits_but_cannot_alter_a_random_partition() {
    for scan in [Sequential, Loop] {
        let mut level = sharing(4, [Random, scan]);
        level.demote(A, 1, 0..4);
        assert_eq!(level.read(ReadSave, B, 1, 0..2), 2);
        assert_eq!(level.read(Read, B, 1, 10..60), 0);
        level.demote(B, 1, 60..100);
        level.demote(A, 1, 4..6);
        assert_eq!(level.cached(1), [2, 3, 4, 5]);
    }
}

#[test]
fn a_loop_over_a_random_partition_uses_idle_room_and_gives_it_up_first() {
    let mut level = sharing(10, [Random, Loop]);
    level.demote(A, 1, 0..4);
    assert!(level.policy.placement(B).ranges[0].wants.scans);
    level.read(ReadSave, B, 1, 50..100);
    assert_eq!(level.read(ReadSave, B, 1, 50..100), 6);
    level.demote(A, 1, 4..10);
    assert_eq!(level.cached(1), Vec::from_iter(0..10));

    let mut level = sharing(10, [Random, Sequential]);
    level.read(ReadSave, B, 1, 50..100);
    assert_eq!(level.sizes([1]), [0]);
}

#[test]
fn a_loop_over_a_random_partition_reuses_spent_buffers_only_if_it_fits() {
    for (spent, hits) in [(99, 0), (100, 100)] {
        let looping = [hint(1, Loop, 100, 1.0)];
        let mut level = Level::new(100, &[&[hint(1, Random, 100, 1.0)], &looping, &[]]);
        level.demote(C, 2, 0..100);
        level.read(Read, C, 2, 0..spent);
        level.read(ReadSave, B, 1, 0..100);
        assert_eq!(level.sizes([1]), [hits as usize]);
        assert_eq!(level.read(ReadSave, B, 1, 0..100), hits);
    }
}

#[test]
fn a_scan_cannot_alter_a_random_partition_of_its_own_client() {
    let mut level = Level::new(4, &[&[hint(1, Skewed, 100, 1.0)]]);
    level.demote(A, 1, 0..4);
    let mut scanned = request(A, 1, 50);
    scanned.scan = true;
    let miss = level.policy.read(scanned, ReadSave);
    assert_eq!(miss, Lookup::Miss { wanted: false });
    assert_eq!(
        level.store(scanned, Arrival::Fill(ReadSave)),
        Stored::Refused
    );
}

#[test]
fn a_shared_sequential_scan_takes_no_space_from_others() {
    let scan = [hint(1, Sequential, 100, 1.0)];
    let looping = [hint(1, Loop, 100, 1.0)];
    let mut level = Level::new(9, &[&scan, &looping, &[hint(2, Random, 9, 1.0)]]);
    level.demote(C, 2, 0..9);
    level.read(ReadSave, A, 1, 0..100);
    assert_eq!(level.sizes([1, 2]), [0, 9]);
}

#[test]
fn a_read_without_a_hint_does_not_take_another_clients_block() {
    let mut level = Level::new(4, &[&[hint(1, Loop, 4, 1.0)], &[]]);
    level.demote(A, 1, 0..4);
    assert_eq!(level.read(Read, B, 1, 0..4), 4);
    assert_eq!(level.partition(1).blocks, 4);
}

#[test]
fn an_overwritten_block_stays_if_another_client_has_used_it() {
    let mut level = sharing(10, [Random, Random]);
    level.demote(A, 1, 0..2);
    level.read(Read, B, 1, 0..1);
    level.policy.retire(request(A, 1, 0));
    assert_eq!(level.partition(1).blocks, 2);
    level.policy.retire(request(A, 1, 1));
    assert_eq!(level.partition(1).blocks, 1);
}
