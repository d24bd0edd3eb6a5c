//! The papers' results, from the runs of `docs/papers.md`. CLIC's needs PostgreSQL, and is among the
//! black-box tests.

use mlcache_simulator::Row;
use mlcache_trace::Generator;

use crate::runs::{experiment, generate, rows};

#[track_caller]
fn assert_percents(row: &Row, counts: &[u64], expected: &[f64], within: f64) {
    let ours = Vec::from_iter(counts.iter().map(|&count| 100.0 * row.share(count)));
    let is_close = |(ours, theirs): (&f64, &f64)| (ours - theirs).abs() <= within;
    assert!(
        ours.len() == expected.len() && ours.iter().zip(expected).all(is_close),
        "{}: {ours:?}",
        row.policy
    );
}

fn demote_paper(pattern: &str, blocks: u64) -> [Row; 3] {
    generate(
        &[&format!("{pattern}:{blocks}")],
        "lru,demote-lru,demote",
        &[16_384; 2],
        blocks,
    )
}

#[test]
fn demote_on_random() {
    for (row, array) in demote_paper("uniform", 32_768)
        .iter()
        .zip([8.0, 21.0, 46.0])
    {
        assert_percents(row, &row.hits, &[50.0, array], 1.0);
    }
}

#[test]
fn demote_on_seq() {
    for (row, array) in demote_paper("loop", 32_767).iter().zip([0.0, 0.0, 100.0]) {
        assert_percents(row, &row.hits, &[0.0, array], 0.0);
    }
}

#[test]
fn demote_on_zipf() {
    let [lru, _, demote] = demote_paper("zipf", 49_152);
    assert_percents(&lru, &lru.hits, &[86.0, 2.0], 0.5);
    // The paper has 9%, which takes a longer warm-up than it describes.
    assert_percents(&demote, &demote.hits, &[86.0, 7.0], 0.5);
}

#[test]
fn adaptive_demotion_helps_clients_that_share_and_costs_those_that_do_not() {
    let policies = "demote,demote-adapt-uni,demote-adapt-exp";
    let [demote, uniform, exponential] =
        generate(&["loop:12000"; 5], policies, &[3000; 2], 200_000);
    assert!(uniform.cost < demote.cost && exponential.cost < demote.cost);
    let [demote, uniform, exponential] = generate(&["uniform:8000"], policies, &[4000; 2], 80_000);
    assert!(demote.cost < exponential.cost && exponential.cost < uniform.cost);
}

#[test]
fn an_aborted_demotion_is_one_of_a_block_that_the_array_has() {
    let [inclusive, exclusive] = generate(&["uniform:200"], "demote-lru,demote", &[100, 200], 2000);
    assert_eq!(inclusive.aborted_demotes, inclusive.demotes);
    assert_eq!(
        inclusive.cost,
        (200.0 + 160.0) * inclusive.demotes[0] as f64
    );
    let [exclusive_and_full] = generate(&["uniform:200"], "demote", &[100, 100], 2000);
    assert_eq!(exclusive_and_full.demotes, exclusive.demotes);
    assert_eq!(exclusive_and_full.aborted_demotes, [0]);
}

#[test]
fn ulc_on_random_with_three_levels() {
    let [inclusive, unified, ulc] =
        generate(&["uniform:65536"], "lru,demote,ulc", &[12_800; 3], 200_000);
    assert_percents(&inclusive, &inclusive.hits, &[19.5, 1.7, 0.3], 0.2);
    assert_percents(&unified, &unified.hits, &[19.5; 3], 0.2);
    assert_percents(&unified, &unified.demotes, &[80.5, 60.9], 0.2);
    assert_percents(&ulc, &ulc.hits, &[19.5; 3], 0.2);
    assert!(ulc.demotes[0] < unified.demotes[0] / 2);
}

#[test]
fn ulc_hardly_demotes_on_a_loop_and_hits_higher() {
    let [unified, ulc] = generate(&["loop:30000"], "demote,ulc", &[12_800; 3], 30_000);
    assert_percents(&unified, &unified.demotes, &[100.0; 2], 0.0);
    assert_percents(&ulc, &ulc.demotes, &[0.0; 2], 1.4);
    assert_percents(&ulc, &ulc.hits, &[42.6, 42.7, 14.7], 0.2);
}

#[test]
fn ulc_gives_the_server_to_the_client_that_can_use_it() {
    let [ulc] = generate(
        &["sequential:3000", "uniform:3000"],
        "ulc",
        &[1000, 2100],
        60_000,
    );
    assert!(
        ulc.clients[1].misses < ulc.clients[1].requests / 20,
        "{ulc:?}"
    );
}

#[test]
fn karma_costs_less_on_a_loop_in_a_straight_line_with_the_size() {
    let run = |blocks| generate::<2>(&["loop:10000"], "karma,lru", &[blocks; 2], 10_000);
    let runs = [1250, 2500, 3750, 5000].map(run);
    assert!(runs.iter().all(|[_, lru]| lru.hit_ratio() == 0.0));
    for pair in runs.windows(2) {
        let step = pair[0][0].relative_cost.unwrap() - pair[1][0].relative_cost.unwrap();
        assert!((step - 0.25).abs() < 0.005, "{step}");
    }
}

#[test]
fn karma_gains_on_zipf_at_least_what_its_paper_says_and_beats_its_baselines() {
    let policies = "karma,lru+2q,2q,lru+arc,arc,lru+mq,mq,demote,global-mq,lru-sp";
    for blocks in [390, 1562, 6250] {
        let mut experiment = experiment(policies, &[blocks; 2], 0);
        (experiment.costs.levels, experiment.costs.disk) = (vec![0.0, 1.0], 20.0);
        let mut zipf = Generator::new(&["zipf:25000".parse().unwrap()], 250_000, 1);
        let rows = rows(&experiment, &mut zipf);
        let gain = 1.0 - rows[0].relative_cost.unwrap();
        assert!((0.26..0.45).contains(&gain), "{gain} at {blocks}");
        assert!(
            rows[1..].iter().all(|other| other.cost > rows[0].cost),
            "{rows:?}"
        );
    }
}

/// One seed says little: it fixes how closely the clients follow each other through the loop.
#[test]
fn mc2_responds_soonest_to_clients_that_share_loops_and_skewed_data() {
    let clients = vec!["loop:8000,zipf:4000".parse().unwrap(); 4];
    for blocks in [375, 750, 1500, 3000, 6000] {
        let experiment = experiment(
            "mc2,demote,lru,lru+arc,lru+mq,mq,arc",
            &[blocks; 2],
            200_000,
        );
        let mut means = [0.0; 7];
        for seed in 1..=5 {
            let rows = rows(&experiment, &mut Generator::new(&clients, 680_000, seed));
            means
                .iter_mut()
                .zip(rows)
                .for_each(|(mean, row)| *mean += row.mean_response_us / 5.0);
        }
        println!("{blocks} blocks: {means:.0?}");
        let [mc2, others @ .., mq, arc] = means;
        assert!(others.iter().all(|&other| mc2 < other));
        // ARC or MQ in the clients too is a little ahead while the caches are small.
        assert!(mc2 < mq.min(arc) * if blocks < 3000 { 1.05 } else { 1.0 });
        assert!(blocks < 6000 || others[0] > 2.0 * mc2);
    }
}

#[test]
fn promote_hits_as_often_as_one_large_cache_without_demoting() {
    let [promote, demote] = generate(
        &["zipf:20000"],
        "promote,demote",
        &[1000, 3000, 2000],
        200_000,
    );
    assert_eq!(promote.demotes, [0, 0]);
    assert!((promote.hit_ratio() - demote.hit_ratio()).abs() < 0.01);
    assert!(promote.hits[0] > demote.hits[0] && promote.cost < demote.cost);
}

#[test]
fn global_mq_hits_about_as_often_as_one_large_mq() {
    let [global, apart] = generate(&["zipf:20000"], "global-mq,mq", &[1500; 2], 100_000);
    let [one] = generate(&["zipf:20000"], "mq", &[3000], 100_000);
    assert!(
        global.hit_ratio() > one.hit_ratio() - 0.01
            && global.hit_ratio() > apart.hit_ratio() + 0.01
    );
}
