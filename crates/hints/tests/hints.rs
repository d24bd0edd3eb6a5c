use std::time::Duration;

use mlcache_hinting::*;
use mlcache_policy::Hint;
use mlcache_policy::Pattern::{self, *};
use mlcache_protocol::{Part, RelationName};
use zerocopy::FromZeros;

const MINUTE: Duration = Duration::from_secs(60);

fn relation(oid: u32, blocks: u32, btree_height: Option<u32>) -> Relation {
    let (database, relfilenode) = (5, oid);
    Relation {
        oid,
        name: RelationName {
            database,
            relfilenode,
        },
        blocks,
        tuples_per_block: 100.0,
        method: btree_height.map_or(Method::Flat, |height| Method::Btree { height }),
        all_visible: 0.75,
    }
}

fn hints(plan: impl FnOnce(&mut Accesses)) -> Vec<(u32, Part, Pattern, u32, u64)> {
    let mut accesses = Accesses::default();
    plan(&mut accesses);
    let row = |access: Access| {
        let hint = access.usage.hint((), access.part);
        let accesses = hint.accesses.round() as u64;
        (access.oid, access.part, hint.pattern, hint.blocks, accesses)
    };
    accesses.finish().into_iter().map(row).collect()
}

#[test]
fn a_scan_is_sequential_until_it_repeats_within_the_plan() {
    let table = relation(1, 50, None);
    let scans = |loops: &[f64]| hints(|plan| loops.iter().for_each(|&n| plan.scan(&table, n)));
    assert_eq!(scans(&[1.0]), [(1, Part::Main, Sequential, 50, 50)]);
    assert_eq!(scans(&[4.0]), [(1, Part::Main, Loop, 50, 200)]);
    assert_eq!(scans(&[1.0, 1.0]), [(1, Part::Main, Loop, 50, 100)]);
}

#[test]
fn new_rows_share_heap_blocks_but_each_descends_the_index() {
    let inserted = hints(|plan| {
        plan.insert(&relation(1, 50, None), 300.0);
        plan.add_entries(&relation(2, 1000, Some(2)), 300.0);
    });
    let expected = [
        (1, Part::Main, Skewed, 50, 3),
        (2, Part::Main, Skewed, 988, 300),
        (2, Part::Inner, Random, 12, 600),
    ];
    assert_eq!(inserted, expected);
}

#[test]
fn an_index_search_reads_each_inner_level_and_some_leaves() {
    let expected = [
        (2, Part::Main, Skewed, 988, 30),
        (2, Part::Inner, Random, 12, 20),
    ];
    assert_eq!(
        hints(|plan| plan.search(&relation(2, 1000, Some(2)), Probes::new(300.0, 10.0))),
        expected
    );
    let other_kind = hints(|plan| plan.search(&relation(2, 1000, None), Probes::new(1.0, 10.0)));
    assert_eq!(other_kind, [(2, Part::Main, Skewed, 1000, 10)]);
}

#[test]
fn an_index_only_scan_skips_the_visible_part_of_the_heap() {
    let found = hints(|plan| {
        plan.fetch_unless_visible(&relation(1, 40_000, None), Probes::new(1.0, 100.0))
    });
    assert_eq!(
        found,
        [
            (1, Part::Main, Skewed, 40_000, 25),
            (1, Part::Maps, Random, 2, 100)
        ]
    );
}

#[test]
fn one_scan_does_not_hide_the_lookups_in_the_same_table() {
    let table = relation(1, 5000, None);
    let found = hints(|plan| {
        plan.scan(&table, 1.0);
        plan.fetch(&table, Probes::new(1.0, 10.0));
    });
    assert_eq!(found, [(1, Part::Main, Skewed, 5000, 10)]);
}

fn scan(profile: &Profile) -> Begun {
    let usage = Usage {
        blocks: 100,
        scanned: 100.0,
        ..Usage::default()
    };
    profile.begin(&usage, Part::Main)
}

fn hint(profile: &Profile) -> Option<(Pattern, f64)> {
    let hint = profile.usage()?.hint((), Part::Main);
    Some((hint.pattern, hint.accesses))
}

#[test]
fn a_second_execution_makes_a_loop_and_its_pass_counts_when_it_ends() {
    let profile = Profile::new_zeroed();
    let first = scan(&profile);
    profile.end(first);
    assert_eq!(hint(&profile), Some((Sequential, 100.0)));
    let second = scan(&profile);
    assert_eq!(hint(&profile), Some((Loop, 100.0)));
    profile.end(second);
    assert_eq!(hint(&profile), Some((Loop, 200.0)));
    assert_eq!(
        [first, second, scan(&profile)].map(|b| b.is_news),
        [true, true, false]
    );
}

#[test]
fn a_profile_halves_each_half_life_and_is_forgotten_in_the_end() {
    let profile = Profile::new_zeroed();
    profile.end(scan(&profile));
    profile.age(MINUTE, MINUTE);
    assert_eq!(hint(&profile), Some((Sequential, 50.0)));
    assert!(!profile.is_current(Sequential) && profile.is_current(Loop));
    (0..10).for_each(|_| profile.age(MINUTE, MINUTE));
    assert_eq!(hint(&profile), None);
    scan(&profile);
    assert_eq!(hint(&profile), Some((Sequential, 100.0)));
}

#[test]
fn a_scan_that_is_still_running_is_not_forgotten() {
    let profile = Profile::new_zeroed();
    let begun = scan(&profile);
    for _ in 0..100 {
        profile.age(MINUTE, MINUTE);
        profile.touch();
    }
    assert!(hint(&profile).is_some());
    profile.end(begun);
    assert_eq!(hint(&profile), Some((Sequential, 100.0)));
}

#[test]
fn advice_survives_shared_memory_and_overrides_the_plans() {
    let shared = SharedAdvice::new_zeroed();
    shared.set(&Advice::new("skewed", Some(&[90.0, 5.0, 8.0, 20.0]), 3.0).unwrap());
    let hint = shared.get().unwrap().apply(Hint::new((), Loop, 10, 2.0));
    assert_eq!((hint.pattern, hint.accesses), (Skewed, 6.0));
    assert_eq!(hint.skew.unwrap().pairs(), [(90.0, 5.0), (8.0, 20.0)]);
    shared.set(&Advice::new("auto", None, 1.0).unwrap());
    assert_eq!(shared.get(), None);
}

#[test]
fn bad_advice_is_refused_with_its_cause() {
    let refusal = |pattern, skew, weight| Advice::new(pattern, skew, weight).unwrap_err();
    assert_eq!(
        refusal("hot", None, 1.0),
        AdviceError::Pattern("hot".into())
    );
    assert_eq!(refusal("loop", None, -1.0), AdviceError::Weight(-1.0));
    assert_eq!(
        refusal("loop", Some(&[80.0, 20.0]), 1.0),
        AdviceError::SkewWithoutPattern
    );
    assert_eq!(
        refusal("skewed", Some(&[80.0]), 1.0),
        AdviceError::SkewShape
    );
    assert_eq!(
        refusal("skewed", Some(&[1.0; 18]), 1.0),
        AdviceError::SkewShape
    );
}

#[test]
fn shared_buffers_go_to_the_ranges_that_gain_most() {
    let hints = [
        Hint::new((), Skewed, 6000, 100.0),
        Hint::new((), Skewed, 1000, 100.0),
        Hint::new((), Sequential, 10, 1000.0),
    ];
    let standings = |buffers| Standing::of_all(&hints, buffers);
    use Standing::{High, Low, Usual};
    assert_eq!(standings(500), [Low, Usual, Low]);
    assert_eq!(standings(1100), [Low, High, Low]);
    assert_eq!(standings(3000), [Usual, High, Low]);
}
