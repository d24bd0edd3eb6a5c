use mlcache_policy::Pattern::*;
use mlcache_policy::ReadMode::*;
use mlcache_policy::*;

use crate::level::*;

fn random(range: u64) -> [Hint; 1] {
    [hint(range, Random, 1000, 1.0)]
}

#[test]
fn clients_start_with_equal_shares() {
    let level = Level::new(90, &[&random(1), &random(2), &random(3)]);
    assert_eq!(level.shares([A, B, C]), [30, 30, 30]);
}

#[test]
fn a_client_gets_its_share_back_from_one_that_used_it_while_it_lay_idle() {
    let mut level = Level::new(30, &[&random(1), &random(2), &random(3)]);
    level.demote(B, 2, 0..10);
    level.demote(A, 1, 0..20);
    level.demote(C, 3, 0..10);
    assert_eq!(level.sizes([1, 2, 3]), [10, 10, 10]);
    assert_eq!(level.shares([A, B, C]), [10, 10, 10]);
}

#[test]
fn the_owner_of_the_least_recently_used_partition_loses_a_block_and_its_share() {
    let mut level = Level::new(30, &[&random(1), &random(2), &random(3)]);
    for (client, range) in [(A, 1), (B, 2), (C, 3)] {
        level.demote(client, range, 0..10);
    }
    // The oldest block of all is A's, but its partition was used after B's.
    level.read(ReadSave, A, 1, 9..10);
    level.demote(C, 3, 10..14);
    assert_eq!(level.sizes([1, 2, 3]), [10, 6, 14]);
    assert_eq!(level.shares([A, B, C]), [10, 6, 14]);
}

#[test]
fn the_victim_gives_up_its_lowest_priority_partition_not_its_least_recent() {
    let hints = [hint(1, Random, 5, 9.0), hint(2, Random, 5, 1.0)];
    let mut level = Level::new(20, &[&hints, &random(3)]);
    level.demote(A, 1, 0..5);
    level.demote(A, 2, 0..5);
    level.demote(B, 3, 0..13);
    assert_eq!(level.sizes([1, 2, 3]), [5, 2, 13]);
}

#[test]
fn a_growing_client_saves_a_poor_block_and_later_swaps_it_for_a_better_one() {
    let hints = [hint(2, Random, 100, 99.0), hint(3, Random, 100, 1.0)];
    let mut level = Level::new(10, &[&random(1), &hints]);
    level.demote(A, 1, 0..5);
    level.demote(B, 2, 0..5);
    level.demote(B, 3, 0..2);
    assert_eq!(level.sizes([1, 2, 3]), [3, 5, 2]);
    level.read(ReadSave, A, 1, 4..5);
    level.demote(B, 2, 5..7);
    assert_eq!(level.sizes([1, 2, 3]), [3, 7, 0]);
}

#[test]
fn an_idle_client_loses_all_its_space() {
    let mut level = Level::new(10, &[&random(1), &random(2)]);
    level.demote(A, 1, 0..5);
    level.demote(B, 2, 0..50);
    assert_eq!(level.shares([A, B]), [0, 10]);
    assert!(level.policy.placement(A).ranges[0].wants.demotes);
    level.demote(A, 1, 0..3);
    assert_eq!(level.sizes([1, 2]), [3, 7], "and can grow again");
}

#[test]
fn a_client_that_leaves_passes_its_share_on() {
    let mut level = Level::new(30, &[&random(1), &random(2), &random(3)]);
    level.policy.leave(B);
    assert_eq!(level.shares([A, B, C]), [15, 0, 15]);
}

#[test]
fn all_clients_of_a_shared_partition_pay_for_it() {
    let mut level = Level::new(20, &[&random(1), &random(1)]);
    level.demote(A, 1, 0..10);
    level.demote(B, 1, 10..20);
    assert_eq!(level.partition(1).blocks, 20);
    assert_eq!([A, B].map(|c| level.policy.placement(c).held), [10, 10]);
}

#[test]
fn a_shared_partition_takes_no_more_than_the_largest_request() {
    let wanting = |blocks: u32| {
        let mut hint = hint(1, Random, 100, 1.0);
        hint.held_above = 100 - blocks;
        [hint]
    };
    let mut level = Level::new(30, &[&wanting(8), &wanting(12), &random(2)]);
    level.demote(C, 2, 0..30);
    level.demote(A, 1, 0..50);
    level.demote(B, 1, 50..100);
    assert_eq!(level.sizes([1, 2]), [12, 18]);
}

#[test]
fn what_a_shared_partition_took_beyond_the_largest_request_goes_first() {
    let shared = hint(1, Random, 6, 99.0);
    let hints = [shared.clone(), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(10, &[&hints, &[shared]]);
    level.demote(B, 1, 0..5);
    level.demote(A, 1, 5..10);
    for block in 0..10 {
        level.read(ReadSave, B, 1, 4..5);
        level.demote(A, 2, block..block + 1);
    }
    assert_eq!(level.sizes([1, 2]), [6, 4]);
}

#[test]
fn a_busy_client_does_not_shield_an_idle_one_in_a_shared_partition() {
    let mut level = Level::new(30, &[&random(1), &random(1), &random(2)]);
    level.demote(A, 1, 0..10);
    level.demote(B, 1, 10..20);
    level.demote(C, 2, 0..10);
    for block in 10..15 {
        level.read(ReadSave, B, 1, 19..20);
        level.demote(C, 2, block..block + 1);
    }
    assert_eq!(level.shares([A, B, C]), [5, 10, 15]);
}

#[test]
fn new_hints_of_one_client_leave_the_others_alone() {
    let mut level = Level::new(20, &[&random(1), &random(2)]);
    level.demote(A, 1, 0..10);
    level.demote(B, 2, 0..10);
    let hints = [hint(1, Random, 1000, 1.0), hint(3, Random, 10, 99.0)];
    level.policy.set_hints(A, &hints);
    level.read(ReadSave, B, 2, 0..1);
    level.demote(A, 3, 0..10);
    assert_eq!(level.sizes([1, 2, 3]), [0, 10, 10]);
    assert_eq!(level.shares([A, B]), [10, 10]);
}

#[test]
fn a_client_makes_up_from_its_own_share_what_another_withdraws_from_a_shared_partition() {
    let shared = hint(1, Random, 10, 50.0);
    let of_b = [shared.clone(), hint(2, Random, 100, 1.0)];
    let mut level = Level::new(20, &[std::slice::from_ref(&shared), &of_b]);
    level.demote(A, 1, 0..10);
    level.demote(B, 2, 0..10);
    let of_a = [shared, hint(3, Random, 10, 999.0)];
    level.policy.set_hints(A, &of_a);
    level.read(ReadSave, B, 2, 0..1);
    level.demote(A, 3, 0..10);
    assert_eq!(level.sizes([1, 2, 3]), [0, 10, 10]);
    level.read(Read, B, 1, 0..10);
    assert_eq!(level.sizes([1, 2, 3]), [10, 0, 10]);
}
