//! `mlcache trace` on real instances, and what `mlcache sim` makes of the recording.

use std::collections::BTreeSet;
use std::fs;

use mlcache_policy::PolicyName;
use mlcache_tests::table::{SCAN, create_table, lookups};
use mlcache_tests::{Recorder, Sql, Tier, eventually, mlcache, outcome, simulate};
use nix::sys::signal::Signal;
use postgres::Client;
use serde_json::Value;

const BLOCKS: i64 = 2400;

fn hit_ratio(row: &Value) -> f64 {
    1.0 - row["misses"].as_f64().unwrap() / row["requests"].as_f64().unwrap()
}

fn mixed_work(db: &mut Client) {
    filtered_work(db, "true");
}

/// At most 4,000 rows a second, however fast the machine is. Live, a server hears how long its proxy's
/// pages last five times a second, and `promote` adapts to that. In a replay it hears every 64 reads.
fn paced_work(db: &mut Client) {
    filtered_work(db, "id % 8 > 0 OR pg_sleep(0.002) IS NOT NULL");
}

/// Lookups that favour the low keys, scans, and updates.
fn filtered_work(db: &mut Client, filter: &str) {
    let skewed = lookups(BLOCKS, 1500)
        .replace("random()", "random() ^ 2")
        .replace(") keys", &format!(" id WHERE {filter}) keys"));
    db.run(&skewed);
    db.run(&format!("{SCAN} WHERE {filter}"));
    db.run(&skewed);
    db.run(&format!(
        "UPDATE t SET pad = reverse(pad) WHERE id = ANY (ARRAY(
             SELECT ceil(random() ^ 2 * {BLOCKS})::int FROM generate_series(1, 100)))"
    ));
}

#[derive(Clone, Copy, PartialEq)]
enum Setup {
    /// Two clones, recorded from their start.
    Clones,
    /// The same, but recorded only once the server is warm.
    WarmServer,
    /// As `Clones`, but they ask for no block that they do not read.
    NoReadAhead,
    /// One instance, since the simulator gives each a proxy of its own.
    ProxyLevel,
}

/// Returns the hit ratio as the instances' views have it, and as the replay does.
fn live_and_replayed(policy: &str, setup: Setup) -> (f64, f64) {
    let has_proxy = setup == Setup::ProxyLevel;
    let proxy = [
        "--memory",
        if has_proxy { "4MB" } else { "0" },
        "--policy",
        policy,
    ];
    let mut tier = Tier::with_flags(&["--memory", "10MB", "--policy", policy], &proxy);
    let mut first = tier.instance(&[("shared_buffers", "4MB"), ("enable_indexonlyscan", "off")]);
    create_table(&mut first.connect().unwrap(), BLOCKS);
    let [second] = tier.clones(&mut first, ["second"]);
    for daemon in [&mut tier.server, &mut tier.proxy] {
        daemon.stop(Signal::SIGTERM).unwrap();
    }
    first.wait_for_tier("down").unwrap();
    second.wait_for_tier("down").unwrap();
    for daemon in [&mut tier.server, &mut tier.proxy] {
        daemon.restart().unwrap();
    }
    let mut dbs = Vec::from_iter([&first, &second].into_iter().enumerate().map(
        |(seed, instance)| {
            instance.wait_for_tier("up").unwrap();
            let mut db = instance.connect().unwrap();
            db.run(&format!("SELECT setseed(0.{seed})"));
            // A recording lacks the blocks that were asked for in vain, and some policies learn from those.
            if has_proxy || setup == Setup::NoReadAhead {
                db.run("SET mlcache.read_ahead = 0");
            }
            db
        },
    ));
    dbs.truncate(if has_proxy { 1 } else { 2 });
    if setup == Setup::WarmServer {
        dbs.iter_mut().for_each(mixed_work);
    }

    let mut recorder = Recorder::start(&tier, &[]);
    dbs.iter_mut()
        .for_each(|db| db.run("SELECT mlcache.reset_stats()"));
    let work = if has_proxy { paced_work } else { mixed_work };
    for _ in 0..6 / dbs.len() {
        dbs.iter_mut().for_each(work);
    }
    let mut sum = |counter: &str| dbs.iter_mut().map(|db| db.stat(counter)).sum::<i64>() as f64;
    let (hits, reads) = (sum("proxy_hits + server_hits"), sum("reads"));
    assert_eq!(sum("mismatches + errors"), 0.0, "{policy}");
    assert!(
        !has_proxy || sum("least(proxy_hits, server_hits)") > 0.0,
        "{policy}"
    );
    let live_blocks = dbs[0].int("SELECT capacity_blocks FROM mlcache.servers");
    recorder.stop().unwrap();

    let levels = if has_proxy { "4MB,10MB" } else { "10MB" };
    let replayed = &simulate(&[&recorder.path, "--policy", policy, "--levels", levels])[0];
    assert_eq!(
        replayed["levels"][usize::from(has_proxy)],
        live_blocks,
        "{policy}"
    );
    let requests = replayed["requests"].as_f64().unwrap();
    assert!(
        (requests / reads - 1.0).abs() < 0.01,
        "{requests} of {reads} reads"
    );
    (hits / reads, hit_ratio(replayed))
}

fn assert_replays_agree(policies: &[&str], setup: Setup) {
    let mut far_off = Vec::new();
    for policy in policies {
        let (live, replayed) = live_and_replayed(policy, setup);
        println!(
            "{policy}: live {:.1}%, replayed {:.1}%",
            100.0 * live,
            100.0 * replayed
        );
        if live < 0.05 || (live - replayed).abs() > 0.02 {
            far_off.push((policy, live, replayed));
        }
    }
    assert!(far_off.is_empty(), "{far_off:?}");
}

#[test]
fn a_replay_gives_the_live_hit_ratio() {
    assert_replays_agree(&["mc2", "demote-lru", "clic"], Setup::Clones);
    assert_replays_agree(&["mc2-plus"], Setup::NoReadAhead);
}

#[test]
fn mc2_plus_keeps_demoting_with_read_ahead_both_live_and_replayed() {
    // About 50% with demotions, and 40% without.
    let (live, replayed) = live_and_replayed("mc2-plus", Setup::Clones);
    assert!(live > 0.44 && replayed > 0.44, "{live} {replayed}");
}

#[test]
fn a_replay_starts_as_warm_as_the_server_was() {
    assert_replays_agree(&["mc2", "demote"], Setup::WarmServer);
}

#[test]
fn a_replay_gives_the_live_hit_ratio_where_proxy_and_server_exchange_tags() {
    assert_replays_agree(&["ulc", "promote"], Setup::ProxyLevel);
}

#[test]
#[ignore = "takes five minutes"]
fn every_policy_replays_as_it_ran() {
    assert_replays_agree(&PolicyName::ALL.map(PolicyName::as_str), Setup::NoReadAhead);
    assert_replays_agree(&["mc2", "ulc", "promote", "global-mq"], Setup::ProxyLevel);
}

#[test]
fn clic_beats_lru_and_arc_on_a_write_heavy_recording_even_with_few_hint_sets() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[("shared_buffers", "16MB"), ("synchronous_commit", "off")]);
    instance.run_tool("pgbench", &["-i", "-q", "-s4"]).unwrap();
    let mut recorder = Recorder::start(&tier, &[]);
    for seed in 1..=4 {
        let seed = format!("--random-seed={seed}");
        instance
            .run_tool("pgbench", &["-n", "-Mprepared", "-t10000", &seed])
            .unwrap();
        instance.connect().unwrap().run("CHECKPOINT");
    }
    recorder.stop().unwrap();

    let run = |flags: &[&str]| {
        let rows = simulate(&[&[&recorder.path, "--warmup", "15000"], flags].concat());
        rows.iter().for_each(|row| {
            println!(
                "{} {flags:?}: {:.1}%",
                row["policy"],
                100.0 * hit_ratio(row)
            )
        });
        Vec::from_iter(rows.iter().map(hit_ratio))
    };
    let [clic, lru, arc, ..] = run(&["--policy", "clic,lru,arc,tq,demote,mc2,opt"])[..] else {
        panic!("too few rows");
    };
    assert!(clic > 1.2 * lru.max(arc));
    assert!(run(&["--policy", "clic", "--clic-top-k", "5"])[0] > 0.9 * clic);
}

#[test]
fn a_recording_has_every_kind_of_event_whatever_the_policy_and_no_contents() {
    let tier = Tier::with_flags(&["--memory", "8MB", "--policy", "lru"], &[]);
    let instance = tier.instance(&[("mlcache.instance_name", "a <b> \"c\"")]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    let mut recorder = Recorder::start(&tier, &[]);
    mixed_work(&mut db);
    db.run("UPDATE t SET pad = 'a secret' WHERE id = 1; CHECKPOINT");
    db.run("CREATE INDEX ON t (id)");
    assert!(recorder.stop().unwrap().contains("reads of 1 instance"));

    let text = fs::read_to_string(&recorder.path).unwrap();
    assert!(text.starts_with("mlcache-trace 1\nserver lru 1008\nclient 0 a <b> \"c\"\n"));
    assert!(text.ends_with("\nend 0\n") && !text.contains("secret") && !text.contains("xxx"));
    let words = BTreeSet::from_iter(text.lines().flat_map(|line| {
        [
            line.split(' ').next().unwrap(),
            line.rsplit(' ').next().unwrap(),
        ]
    }));
    for word in
        "hints resident evict overwritten miss server scan eviction checkpoint bulk".split(' ')
    {
        assert!(words.contains(word), "{word}");
    }
    // The live policy took no demotions, and one that does can still be tried.
    let rows = simulate(&[&recorder.path, "--policy", "all"]);
    let row = |policy: &str| rows.iter().find(|row| row["policy"] == policy).unwrap();
    assert!(row("lru")["demotes"][0] == 0 && row("demote")["demotes"][0].as_u64() > Some(1000));
    assert!(
        rows.iter()
            .all(|other| other["cost"].as_f64() >= row("bound")["cost"].as_f64())
    );
}

#[test]
fn a_recording_is_bounded_overwrites_nothing_and_survives_its_server() {
    let mut tier = Tier::new("8MB");
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, BLOCKS);
    let socket = tier.proxy.socket().to_str().unwrap().to_owned();
    let through_proxy = |path: &str| {
        outcome(&mut mlcache(&[
            "trace",
            path,
            "--socket",
            &socket,
            "--duration",
            "1ms",
        ]))
    };

    let mut recorder = Recorder::start(&tier, &["--max-size", "100kB"]);
    let other = format!("{}.other", recorder.path);
    assert!(
        through_proxy(&other)
            .unwrap_err()
            .contains("another trace is being recorded")
    );
    assert!(!fs::exists(&other).unwrap());
    (0..3).for_each(|_| mixed_work(&mut db));
    assert!(recorder.wait().unwrap().contains("stopped at --max-size"));
    let recorded = fs::read(&recorder.path).unwrap();
    assert!((90 << 10..=100 << 10).contains(&recorded.len()));
    assert_eq!(simulate(&[&recorder.path]).len(), 5);

    assert!(
        through_proxy(&recorder.path)
            .unwrap_err()
            .contains("exists")
    );
    assert!(fs::read(&recorder.path).unwrap() == recorded);
    through_proxy(&other).unwrap();

    drop(Recorder::start(&tier, &[]));
    fs::remove_file(&other).unwrap();
    eventually("a killed recorder makes way", || {
        through_proxy(&other).is_ok()
    });

    let mut recorder = Recorder::start(&tier, &[]);
    mixed_work(&mut db);
    eventually("reads are written", || {
        fs::read_to_string(&recorder.path)
            .unwrap()
            .contains("\nread ")
    });
    tier.server.stop(Signal::SIGKILL).unwrap();
    assert!(
        recorder
            .wait()
            .unwrap_err()
            .contains("has what came before")
    );
    assert_eq!(simulate(&[&recorder.path]).len(), 5);
    assert_eq!(db.int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
}
