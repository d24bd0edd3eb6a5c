//! No client, and no number of them, can stall a daemon or make it grow without a bound.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use mlcache_client::Connection;
use mlcache_policy::ReadMode;
use mlcache_protocol::*;
use mlcache_sandbox::{family_memory_bytes, resident_bytes};
use mlcache_tests::pages::{page, read, soon, store};
use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tier, eventually};
use zerocopy::IntoBytes;

const MB: u64 = 1 << 20;

fn connect(tier: &Tier, instance: u64) -> Connection {
    let mut connection = Connection::unix(tier.proxy.socket(), InstanceId(instance)).unwrap();
    eventually("the server answers", || connection.status(soon()).is_ok());
    connection
}

#[test]
fn a_connection_beyond_the_limit_is_told_so() {
    let tier = Tier::with_flags(&["--memory", "1MB"], &["--max-connections", "2"]);
    let [_first, second] = [1, 2].map(|instance| connect(&tier, instance));
    let ping = || {
        Connection::unix(tier.proxy.socket(), InstanceId(3))
            .unwrap()
            .ping(soon())
    };
    assert!(
        ping()
            .unwrap_err()
            .to_string()
            .contains("the limit of 2 connections is reached")
    );
    drop(second);
    eventually("there is room again", || ping().is_ok());
}

#[test]
fn clients_that_stall_or_never_read_cost_little_and_hold_up_nobody() {
    let tier = Tier::new("16MB");
    let mut bystander = connect(&tier, 1);
    store(&mut bystander, (0..64).map(page));
    let header = |kind| Header {
        kind,
        request: 1,
        instance: InstanceId(2),
    };
    let items = Vec::from_iter(
        (0..64).map(|block| ReadItem::new(page(block).0, ReadMode::ReadSave, false)),
    );
    let mut large_read = Vec::new();
    header(Kind::Read).write(&mut large_read, items.as_bytes());
    for daemon in [&tier.proxy, &tier.server] {
        let before = resident_bytes(daemon.id()).unwrap();
        let open = |bytes: &[u8]| {
            let mut stream = UnixStream::connect(daemon.socket()).unwrap();
            stream.write_all(bytes).unwrap();
            stream
        };
        // They ask for 400MB, and for 15MB.
        let _stalled =
            Vec::from_iter((0..200).map(|_| open(&header(Kind::Report).encode(MAX_BODY_BYTES))));
        let _deaf = open(&large_read.repeat(30));
        (0..200).for_each(|round| assert_eq!(read(&mut bystander, round % 64), Source::Server));
        assert!(resident_bytes(daemon.id()).unwrap() < before + 12 * MB);
    }
}

#[test]
fn a_flood_of_pages_neither_stalls_nor_evicts_an_instance_that_uses_its_own() {
    const OWN: u32 = 400;
    let tier = Tier::new("16MB");
    let (mut own, is_over) = (connect(&tier, 1), AtomicBool::new(false));
    let mut hits_in_pass = || {
        let missed = Vec::from_iter((0..OWN).filter(|&block| !read(&mut own, block).is_hit()));
        store(&mut own, missed.iter().copied().map(page));
        OWN - missed.len() as u32
    };
    (0..20).for_each(|_| _ = hits_in_pass());
    let hits = thread::scope(|scope| {
        let flood = scope.spawn(|| {
            let mut flooder = connect(&tier, 2);
            // Twenty times what the server holds.
            for first in (1_000_000..).step_by(500).take(80) {
                store(&mut flooder, (first..first + 500).map(page));
            }
            is_over.store(true, Relaxed);
        });
        Vec::from_iter(std::iter::from_fn(|| {
            (!flood.is_finished()).then(&mut hits_in_pass)
        }))
    });
    assert!(is_over.load(Relaxed) && hits.len() > 1);
    assert!(
        hits.iter().sum::<u32>() > OWN * hits.len() as u32 * 8 / 10,
        "{hits:?}"
    );
    assert!(!tier.proxy.log().contains("unavailable"));
}

#[test]
fn memory_stays_flat_with_10000_relations_and_500_backends() {
    const RELATIONS: u64 = 10_000;
    const BACKENDS: u64 = 500;
    let tier = Tier::new("128MB");
    let mut instance = tier.instance(&[
        ("max_connections", "520"),
        ("shared_buffers", "4MB"),
        ("mlcache.save_map", "off"),
    ]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 700);
    eventually("the tier serves a scan", || {
        db.int(SCAN) > 0 && db.stat_of("t", "server_hits") > 300
    });
    let each_relation = |statement: &str| {
        format!(
            "DO $$BEGIN FOR n IN 1..{RELATIONS} LOOP
                 EXECUTE format('{statement}', n); IF n % 100 = 0 THEN COMMIT; END IF;
             END LOOP; END$$"
        )
    };
    instance.stop().unwrap();
    let daemons = || [&tier.proxy, &tier.server].map(|daemon| resident_bytes(daemon.id()).unwrap());
    let before = daemons();

    let [stock, with_tier] = ["", "mlcache_hints"].map(|libraries| {
        instance
            .set(&[("shared_preload_libraries", libraries)])
            .start()
            .unwrap();
        if libraries.is_empty() {
            instance
                .connect()
                .unwrap()
                .run(&each_relation("CREATE TABLE r%s AS SELECT 1 AS id"));
        }
        let mut db = instance.connect().unwrap();
        (0..2).for_each(|_| db.run(&each_relation("SELECT * FROM r%s")));
        let mut backends = Vec::from_iter((0..BACKENDS).map(|_| instance.connect().unwrap()));
        backends.iter_mut().for_each(|backend| backend.run(SCAN));
        let (memory, daemons) = (
            family_memory_bytes(instance.id().unwrap()).unwrap(),
            daemons(),
        );
        if !libraries.is_empty() {
            assert!(db.stat_of("t", "server_hits") > BACKENDS as i64 * 100);
            assert!(db.int("SELECT count(*) FROM mlcache.relations") > RELATIONS as i64 * 99 / 100);
            assert_eq!(db.stat("errors + mismatches"), 0);
        }
        instance.stop().unwrap();
        (memory, daemons)
    });
    let added = with_tier.0.saturating_sub(stock.0);
    let [proxy, server] = [0, 1].map(|daemon| with_tier.1[daemon].saturating_sub(before[daemon]));
    println!(
        "kB: stock {}, added {}, proxy {}, server {}",
        stock.0 >> 10,
        added >> 10,
        proxy >> 10,
        server >> 10
    );
    assert!(proxy < 32 * MB && server < 32 * MB);
    assert!(added < 32 * MB + BACKENDS * MB / 2);
}
