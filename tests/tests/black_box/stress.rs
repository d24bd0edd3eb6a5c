//! Seeded chaos on a primary, its standby and a clone, against a model of their rows.
//! `MLCACHE_STRESS_SECONDS` makes it longer, and `MLCACHE_STRESS_SEED` different.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mlcache_sandbox::{Instance, Signal};
use mlcache_tests::{Sql, Tier, Transfers, catch_up, variable};
use postgres::Client;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const KEYS: i64 = 5000;
const TABLE: &str = "CREATE TABLE t (id bigint PRIMARY KEY, value bigint, pad char(200))";

/// By key.
type Model = BTreeMap<i64, i64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Dml,
    Ddl,
    Vacuum,
    Checkpoint,
    Survey,
    TierFault,
    Restart,
    Crash,
    Promotion,
    NewClone,
}

/// Each round has these steps, in a random order.
const ROUND: [(Step, usize); 10] = [
    (Step::Dml, 40),
    (Step::Ddl, 8),
    (Step::Vacuum, 6),
    (Step::Checkpoint, 4),
    (Step::Survey, 3),
    (Step::TierFault, 4),
    (Step::Restart, 3),
    (Step::Crash, 3),
    (Step::Promotion, 1),
    (Step::NewClone, 1),
];
const PRIMARY: usize = 0;
const CLONE: usize = 1;
const STANDBY: usize = 2;

struct Member {
    db: Client,
    instance: Instance,
}

struct Stress {
    members: Vec<Member>,
    /// Of the primary and the clone.
    models: [Model; 2],
    transfers: Transfers,
    tier: Tier,
    random: StdRng,
    instances_made: u32,
    counts: BTreeMap<String, i64>,
}

#[test]
fn every_answer_fits_the_model_through_crashes_promotions_and_tier_faults() {
    let (seed, started) = (variable("MLCACHE_STRESS_SEED", 1), Instant::now());
    let length = Duration::from_secs(variable("MLCACHE_STRESS_SECONDS", 0));
    let mut stress = Stress::new(seed);
    // The short run shares its machine with other tests.
    stress.transfers.set_gentle(length.is_zero());
    loop {
        let mut steps = Vec::from_iter(ROUND.iter().flat_map(|&(step, times)| vec![step; times]));
        while !steps.is_empty() {
            let step = steps.swap_remove(stress.random.random_range(0..steps.len()));
            stress.take(step);
            stress.count(&format!("{step:?}"), 1);
            let member = stress.random.random_range(0..3);
            stress.check(member);
        }
        if started.elapsed() >= length {
            break;
        }
    }
    for member in 0..3 {
        stress.check(member);
        stress.harvest(member);
        let check = ["--install-missing", "--heapallindexed", "postgres"];
        if member != STANDBY {
            assert_eq!(
                stress.members[member]
                    .instance
                    .run_tool("pg_amcheck", &check)
                    .unwrap(),
                ""
            );
        }
    }
    println!(
        "seed {seed}, {:.0?}: {:?}, {} transfers",
        started.elapsed(),
        stress.counts,
        stress.transfers.done()
    );
    assert!(stress.counts["hits"] > 1000);
    stress.transfers.stop();
}

impl Member {
    fn start(mut instance: Instance) -> Self {
        instance.start().unwrap();
        let db = instance.connect().unwrap();
        Self { db, instance }
    }
}

impl Stress {
    fn new(seed: u64) -> Self {
        let tier = Tier::with_flags(&["--memory", "12MB"], &["--memory", "1MB"]);
        let settings = [
            ("full_page_writes", "off"),
            ("autovacuum", "on"),
            ("autovacuum_naptime", "1s"),
            ("hot_standby_feedback", "on"),
            ("max_standby_streaming_delay", "-1"),
            ("wal_keep_size", "256MB"),
            ("wal_retrieve_retry_interval", "50ms"),
            ("mlcache.verify", "1"),
            ("mlcache.timeout", "200ms"),
            ("mlcache.survey_rate", "16MB"),
        ];
        let mut first = tier.instance_from(&["--data-checksums"][..seed as usize % 2], &settings);
        first.connect().unwrap().run(TABLE);
        let transfers = Transfers::start(&first, 1);
        first.stop().unwrap();
        let (clone, primary) = (first.clone_as("clone").unwrap(), Member::start(first));
        let standby = Member::start(primary.instance.standby("standby").unwrap());
        Self {
            members: vec![primary, Member::start(clone), standby],
            models: Default::default(),
            transfers,
            tier,
            random: StdRng::seed_from_u64(seed),
            instances_made: 0,
            counts: BTreeMap::new(),
        }
    }

    fn count(&mut self, name: &str, amount: i64) {
        *self.counts.entry(name.to_owned()).or_default() += amount;
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())]
    }

    fn take(&mut self, step: Step) {
        let (writer, any) = (
            self.pick(&[PRIMARY, PRIMARY, CLONE]),
            self.random.random_range(0..3),
        );
        match step {
            Step::Dml => self.change_rows(writer),
            Step::Ddl => self.change_table(writer),
            Step::Vacuum => {
                let vacuum =
                    self.pick(&["VACUUM t", "VACUUM (FREEZE, ANALYZE)", "VACUUM accounts"]);
                self.members[writer].db.run(vacuum);
            }
            Step::Checkpoint => self.members[any].db.run("CHECKPOINT"),
            Step::Survey => self.members[any].db.run("SELECT mlcache.survey()"),
            Step::TierFault => self.disturb_tier(writer),
            Step::Restart => self.restart(any, |instance| instance.stop().unwrap()),
            Step::Crash => self.restart(any, |instance| instance.crash(Signal::SIGQUIT).unwrap()),
            Step::Promotion => self.promote(),
            Step::NewClone => {
                let (name, mut clone) = (self.new_name(), None);
                self.restart(PRIMARY, |instance| {
                    instance.stop().unwrap();
                    clone = instance.clone_as(&name).ok();
                });
                self.replace(CLONE, Member::start(clone.unwrap()));
                self.models[CLONE] = self.models[PRIMARY].clone();
            }
        }
    }

    fn change_rows(&mut self, writer: usize) {
        let (first, value) = (
            self.random.random_range(0..KEYS),
            self.random.random_range(1..1000),
        );
        let keys = first..KEYS.min(first + self.random.random_range(1..KEYS / 2));
        let (last, mut model) = (keys.end - 1, self.models[writer].clone());
        let statement = match self.random.random_range(0..6) {
            0..3 => {
                model.extend(keys.map(|id| (id, value)));
                format!(
                    "INSERT INTO t SELECT id, {value}, '' FROM generate_series({first}, {last}) id
                     ON CONFLICT (id) DO UPDATE SET value = excluded.value"
                )
            }
            3..5 => {
                model.range_mut(keys).for_each(|(_, old)| *old += value);
                format!("UPDATE t SET value = value + {value} WHERE id BETWEEN {first} AND {last}")
            }
            _ => {
                model.retain(|id, _| !keys.contains(id));
                format!("DELETE FROM t WHERE id BETWEEN {first} AND {last}")
            }
        };
        let ending = self.pick(&["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]);
        self.members[writer]
            .db
            .run(&format!("BEGIN; {statement}; {ending}"));
        if ending == "COMMIT" {
            self.models[writer] = model;
        }
    }

    fn change_table(&mut self, writer: usize) {
        let anew = format!("DROP TABLE t; {TABLE}");
        let statement = self.pick(&[
            "TRUNCATE t",
            &anew,
            "VACUUM FULL t",
            "CLUSTER t USING t_pkey",
            "REINDEX TABLE t",
            "DROP INDEX IF EXISTS by_value; CREATE INDEX by_value ON t (value)",
            "DROP INDEX IF EXISTS by_value; CREATE INDEX by_value ON t USING brin (value)",
            "ALTER TABLE t ALTER value TYPE bigint USING value + 0",
            "BEGIN; TRUNCATE t; INSERT INTO t SELECT generate_series(1, 2000), 0, ''; ROLLBACK",
        ]);
        self.members[writer].db.run(statement);
        if statement == "TRUNCATE t" || statement == anew {
            self.models[writer].clear();
        }
    }

    /// Rows change while the daemon is away, so that it comes back with old pages or with none.
    fn disturb_tier(&mut self, writer: usize) {
        let (is_proxy, signal) = (
            self.random.random(),
            self.pick(&[Signal::SIGSTOP, Signal::SIGKILL]),
        );
        fn daemon(tier: &mut Tier, is_proxy: bool) -> &mut mlcache_sandbox::Daemon {
            if is_proxy {
                &mut tier.proxy
            } else {
                &mut tier.server
            }
        }
        daemon(&mut self.tier, is_proxy).signal(signal).unwrap();
        self.change_rows(writer);
        self.check(writer);
        match signal {
            Signal::SIGSTOP => daemon(&mut self.tier, is_proxy)
                .signal(Signal::SIGCONT)
                .unwrap(),
            _ => daemon(&mut self.tier, is_proxy).restart().unwrap(),
        }
    }

    fn restart(&mut self, member: usize, stop: impl FnOnce(&mut Instance)) {
        self.harvest(member);
        // On the server's own socket, it reads the server's memory.
        let nearest = if self.random.random() {
            &self.tier.proxy
        } else {
            &self.tier.server
        };
        let Member { db, instance } = &mut self.members[member];
        stop(instance);
        instance
            .set(&[("mlcache.proxy_socket", nearest.socket().to_str().unwrap())])
            .start()
            .unwrap();
        *db = instance.connect().unwrap();
    }

    fn promote(&mut self) {
        self.check(STANDBY);
        self.members.swap(PRIMARY, STANDBY);
        assert_eq!(self.members[PRIMARY].db.text("SELECT pg_promote()"), "t");
        self.transfers.move_to(&self.members[PRIMARY].instance);
        let name = self.new_name();
        self.replace(
            STANDBY,
            Member::start(self.members[PRIMARY].instance.standby(&name).unwrap()),
        );
    }

    fn new_name(&mut self) -> String {
        self.instances_made += 1;
        format!("made-{}", self.instances_made)
    }

    fn replace(&mut self, member: usize, new: Member) {
        self.harvest(member);
        std::mem::replace(&mut self.members[member], new)
            .instance
            .remove()
            .unwrap();
    }

    /// Takes the counters, which are about to go.
    fn harvest(&mut self, member: usize) {
        let Member { db, instance } = &mut self.members[member];
        assert_eq!(db.stat("mismatches"), 0, "{}", instance.name());
        assert!(!instance.log().contains("differed from the page map"));
        let [hits, reads] = ["proxy_hits + server_hits", "reads"].map(|counter| db.stat(counter));
        self.count("hits", hits);
        self.count("reads", reads);
    }

    fn check(&mut self, member: usize) {
        if let [primary, _, standby] = &mut self.members[..]
            && member == STANDBY
        {
            catch_up(&mut primary.db, &standby.instance);
        }
        let model = &self.models[if member == CLONE { CLONE } else { PRIMARY }];
        let expected = Vec::from_iter(model.iter().map(|(id, value)| format!("{id}|{value}")));
        let Member { db, instance } = &mut self.members[member];
        for off in ["indexscan", "seqscan"] {
            let rows = format!(
                "BEGIN; SET LOCAL enable_{off} = off; SELECT id, value FROM t ORDER BY id; COMMIT"
            );
            assert!(
                db.rows(&rows) == expected,
                "{} differs from the model",
                instance.name()
            );
        }
        Transfers::check(db);
        self.count("checks", 1);
    }
}
