//! The server's memory manages itself, and is the first to go when the host runs out.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use mlcache_sandbox::{Daemon, Limits, Sandbox, Signal};
use mlcache_tests::pages::{connect, hit_share, page, soon, store};
use mlcache_tests::table::{SCAN, create_table, lookups};
use mlcache_tests::{Sql, eventually};

const MB: u64 = 1 << 20;

fn capacity_mb(server: &Daemon) -> u32 {
    connect(server, 1).status(soon()).unwrap().capacity_blocks / 128
}

#[test]
fn without_a_size_the_server_starts_small_and_grows_with_its_pages() {
    let sandbox = Sandbox::new(None).unwrap();
    for flags in [&[][..], &["--memory", "50%", "--policy", "lru"]] {
        let server = sandbox.server(flags).unwrap();
        assert!(capacity_mb(&server) <= 8);
        let mut client = connect(&server, 1);
        eventually("it holds 64MB", || {
            mlcache_tests::pages::read_through(&mut client, 0..8192) == 1.0
        });
        assert!((64..=96).contains(&capacity_mb(&server)));
        let score = fs::read_to_string(format!("/proc/{}/oom_score_adj", server.id()));
        assert_eq!(score.unwrap(), "1000\n");
    }
}

#[test]
fn a_reload_between_a_size_and_auto_keeps_the_pages() {
    let sandbox = Sandbox::new(None).unwrap();
    let file = sandbox.path().join("server.toml");
    fs::write(&file, "memory = '32MB'").unwrap();
    let mut server = sandbox
        .server(&["--config", file.to_str().unwrap()])
        .unwrap();
    store(&mut connect(&server, 1), (0..3000).map(page));
    for (reloads, text) in [(1, "memory = 'auto'"), (2, "memory = '40MB'")] {
        fs::write(&file, text).unwrap();
        server.signal(Signal::SIGHUP).unwrap();
        eventually("it has reloaded", || {
            server.log().matches("reloaded").count() == reloads
        });
        assert_eq!(hit_share(&mut connect(&server, 1), 0..3000), 1.0);
    }
}

#[test]
fn a_size_that_the_host_cannot_give_is_refused_at_the_start() {
    let sandbox = Sandbox::new(None).unwrap();
    let meminfo = fs::read_to_string("/proc/meminfo").unwrap();
    let all = format!("{}kB", meminfo.split_whitespace().nth(1).unwrap());
    let server = sandbox.server(&["--memory", &all]).map(drop);
    let proxy = sandbox.proxy("127.0.0.1:1", &["--memory", &all]).map(drop);
    for refusal in [server, proxy].map(|outcome| outcome.unwrap_err().to_string()) {
        assert!(
            refusal.contains("--memory") && refusal.contains("to spare"),
            "{refusal}"
        );
    }
}

#[test]
fn a_killed_servers_memory_is_freed_although_a_reader_has_it_open() {
    let sandbox = Sandbox::new(None).unwrap();
    let mut server = sandbox.server(&["--memory", "64MB"]).unwrap();
    let file = File::from(connect(&server, 1).pool(soon()).unwrap().unwrap().1);
    let in_use = || file.metadata().unwrap().blocks() * 512;
    assert!(in_use() > 60 * MB);
    server.stop(Signal::SIGKILL).unwrap();
    eventually("it is free", || in_use() < MB);
}

#[test]
#[ignore = "needs Docker that limits memory"]
fn slow_on_a_short_host_the_tier_replaces_the_os_cache_and_makes_way_for_a_sort() {
    const BLOCKS: i64 = 16_000;
    let outside = Sandbox::new(None).unwrap();
    let mut origin = outside.instance("origin", &[]).unwrap();
    origin
        .unset("mlcache.survey_rate")
        .set(&[("shared_buffers", "4MB"), ("jit", "off")])
        .start()
        .unwrap();
    let mut db = origin.connect().unwrap();
    db.run("CREATE EXTENSION mlcache_hints");
    create_table(&mut db, BLOCKS);
    origin.stop().unwrap();
    let limits = Limits {
        memory_bytes: 280 * MB,
        reads_per_second: 20_000,
        read_bytes_per_second: 500 * MB,
    };
    let host = outside.within(outside.container(limits).unwrap());
    let mut server = host.server(&[]).unwrap();
    let _proxy = host.proxy(server.socket().to_str().unwrap(), &[]).unwrap();
    let clones = ["a", "b", "c"].map(|name| {
        let mut clone = origin.clone_as(name).unwrap();
        clone.move_to(&host, Vec::new());
        clone.drop_os_cache().unwrap();
        clone.start().unwrap();
        clone
    });
    let mut dbs = clones.each_ref().map(|clone| clone.connect().unwrap());
    let all_hit = |dbs: &mut [postgres::Client; 3]| {
        let misses = dbs.each_mut().map(|db| {
            let before = db.stat("disk_reads + os_cache_hits");
            assert_eq!(db.int(&lookups(BLOCKS, 2000)), 2000 * 1000);
            db.stat("disk_reads + os_cache_hits") - before
        });
        misses.iter().all(|&misses| misses < 100)
    };
    eventually("the tier serves all three", || all_hit(&mut dbs));
    assert_eq!(
        dbs[0].text("SELECT os_cache, is_direct FROM mlcache.modes, mlcache.link"),
        "replaced|t"
    );
    let before = capacity_mb(&server);

    dbs[0].run("SET work_mem = '90MB'");
    let sort = "SELECT count(*) FROM (SELECT repeat('x', 900) || id * n FROM t, generate_series(1, 9) n ORDER BY 1) s";
    let least = std::thread::scope(|scope| {
        let (sorting, mut least) = (scope.spawn(|| dbs[0].int(sort)), before);
        while !sorting.is_finished() {
            least = least.min(capacity_mb(&server));
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        assert_eq!(sorting.join().unwrap(), 9 * BLOCKS);
        least
    });
    server.ensure_running().unwrap();
    println!("the cache went from {before}MB to {least}MB");
    assert!(least < before, "the sort did not need the cache's memory");
    eventually("the hits are back", || all_hit(&mut dbs));
    assert_eq!(dbs[1].int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
    assert_eq!(dbs[1].stat("mismatches"), 0);
}
