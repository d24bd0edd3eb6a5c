use mlcache_policy::Pattern::*;
use mlcache_policy::*;

use crate::level::*;

fn parts(hint: &Hint, total: f64) -> Vec<(u32, f64)> {
    let rounded = |part: Subrange| (part.blocks, (part.gain * 1e9).round() / 1e9);
    subranges(hint, total).into_iter().map(rounded).collect()
}

fn skewed(range: u64, blocks: u32, accesses: f64, pairs: &[(f64, f64)]) -> Hint {
    let skew = Some(Skew::try_from(pairs.to_vec()).unwrap());
    Hint {
        skew,
        ..hint(range, Skewed, blocks, accesses)
    }
}

#[test]
fn gain_is_frequency_over_size_and_nothing_for_a_sequential_range() {
    assert_eq!(parts(&hint(1, Random, 100, 25.0), 50.0), [(100, 0.005)]);
    assert_eq!(parts(&hint(1, Loop, 10, 5.0), 50.0), [(10, 0.01)]);
    assert_eq!(hint(1, Sequential, 10, 50.0).marginal_gain(50.0), 0.0);
}

#[test]
fn a_skew_defaults_to_eighty_twenty() {
    let expected = [(20, 0.04), (80, 0.0025)];
    assert_eq!(parts(&hint(1, Skewed, 100, 1.0), 1.0), expected);
}

#[test]
fn s_pairs_make_s_plus_one_subranges_with_falling_gain() {
    let hint = skewed(1, 100, 1.0, &[(30.0, 10.0), (50.0, 1.0), (12.0, 9.0)]);
    let expected = [(1, 0.5), (10, 0.03), (9, 0.013333333), (80, 0.001)];
    assert_eq!(parts(&hint, 1.0), expected);
}

#[test]
fn impossible_skews_are_refused() {
    let refusal = |pairs: &[(f64, f64)]| Skew::try_from(pairs.to_vec()).unwrap_err();
    assert_eq!(refusal(&[]), SkewError::Empty);
    assert_eq!(refusal(&[(0.0, 5.0)]), SkewError::NotPositive(0.0, 5.0));
    let too_many = [(80.0, 20.0), (30.0, 5.0)];
    assert_eq!(refusal(&too_many), SkewError::OverAll(110.0, 25.0));
    assert!(Skew::try_from(vec![(f64::NAN, 5.0)]).is_err());
}

#[test]
fn a_small_range_outranks_a_large_one_with_more_accesses() {
    let hints = [hint(1, Random, 1000, 500.0), hint(2, Random, 10, 10.0)];
    let mut level = Level::new(12, &[&hints]);
    level.demote(A, 1, 0..100);
    level.demote(A, 2, 0..10);
    level.demote(A, 1, 100..200);
    assert_eq!(level.sizes([1, 2]), [2, 10]);
}

#[test]
fn only_the_hot_subrange_of_a_skew_outranks_a_uniform_range() {
    let hints = [hint(1, Skewed, 100, 100.0), hint(2, Random, 100, 90.0)];
    let mut level = Level::new(50, &[&hints]);
    assert_eq!(level.allocated(A), [20, 30]);
    for round in 0..2 {
        level.demote(A, 1, round * 50..round * 50 + 50);
        level.demote(A, 2, round * 50..round * 50 + 50);
    }
    assert_eq!(level.sizes([1, 2]), [20, 30]);
}

#[test]
fn the_subranges_of_a_skew_share_one_lru_stack() {
    let hints = [skewed(1, 100, 1.0, &[(60.0, 2.0), (30.0, 3.0)])];
    let mut level = Level::new(6, &[&hints]);
    level.demote(A, 1, 0..6);
    level.read(ReadMode::ReadSave, A, 1, 0..1);
    level.demote(A, 1, 6..9);
    assert_eq!(level.cached(1), [0, 4, 5, 6, 7, 8]);
}

#[test]
fn the_blocks_held_above_are_the_hot_ones_and_get_no_space_here() {
    let partly_above = Hint {
        held_above: 15,
        ..hint(1, Skewed, 100, 100.0)
    };
    let level = Level::new(50, &[&[partly_above, hint(2, Random, 100, 90.0)]]);
    assert_eq!(level.allocated(A), [5, 45]);
}
