//! A proxy with several servers.

use mlcache_protocol::EXTENT_BLOCKS;
use mlcache_sandbox::{Daemon, Sandbox, Signal};
use mlcache_tests::pages::{connect, hit_share, page, read, soon, store};
use mlcache_tests::table::{SCAN, create_table, scan_until_cached};
use mlcache_tests::{CONFIG, Sql, Tier, configure, eventually, reload};

fn server(flags: &[&str]) -> Daemon {
    Sandbox::new(None).unwrap().server(flags).unwrap()
}

fn config(servers: &[Daemon]) -> String {
    format!(
        "timeout = '1s'\nserver = {:?}",
        Vec::from_iter(servers.iter().map(Daemon::address))
    )
}

#[test]
fn a_server_that_comes_or_goes_costs_only_its_own_share() {
    const EXTENTS: u32 = 1000;
    let sandbox = Sandbox::new(None).unwrap();
    let mut servers = [(); 4].map(|()| server(&["--memory", "8MB"]));
    configure(&sandbox, &config(&servers[..3]));
    let mut proxy = sandbox.proxy_from(&CONFIG).unwrap();
    let mut client = connect(&proxy, 1);
    let blocks = || (0..EXTENTS).map(|extent| extent * EXTENT_BLOCKS);
    store(&mut client, blocks().map(page));
    store(&mut client, (0..500).map(page));
    // These requests span extents.
    assert_eq!(hit_share(&mut client, 0..500), 1.0);
    let mut misses = || {
        let sources = Vec::from_iter(blocks().map(|block| read(&mut client, block)));
        assert!(!sources.contains(&mlcache_protocol::Source::Unavailable));
        sources.iter().filter(|source| !source.is_hit()).count()
    };
    assert_eq!(misses(), 0);

    // It answers nothing, as behind a partition.
    servers[0].signal(Signal::SIGSTOP).unwrap();
    let lost = misses();
    assert!((260..410).contains(&lost), "{lost}");
    servers[0].signal(Signal::SIGCONT).unwrap();
    eventually("its pages are back", || misses() == 0);

    reload(&sandbox, &mut proxy, &config(&servers)).unwrap();
    let moved = misses();
    assert!((180..320).contains(&moved), "{moved}");
    // Another proxy agrees, whatever its order.
    servers.reverse();
    let other = Sandbox::new(None)
        .unwrap()
        .proxy(&servers.each_ref().map(Daemon::address).join(","), &[])
        .unwrap();
    let mut client = connect(&other, 2);
    assert_eq!(
        blocks()
            .filter(|&block| !read(&mut client, block).is_hit())
            .count(),
        moved
    );
    assert_eq!(client.status(soon()).unwrap().servers.len(), 4);
}

#[test]
fn servers_hold_together_what_none_could_and_the_views_add_them_up() {
    const FLAGS: [&str; 4] = ["--memory", "20MB", "--policy", "mc2"];
    let mut others = [(); 2].map(|()| server(&FLAGS));
    let mut tier = Tier::with_flags(
        &FLAGS,
        &[
            "--server",
            others[0].address(),
            "--server",
            others[1].address(),
        ],
    );
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 3000);
    scan_until_cached(&mut db);
    assert_eq!(
        db.text(
            "SELECT count(*), sum(capacity_blocks)::int / 128 FROM mlcache.servers WHERE is_up"
        ),
        "3|59"
    );
    assert!(
        db.int("SELECT blocks FROM mlcache.partitions WHERE relation = 't' AND range = 'heap'")
            > 2800
    );
    assert_eq!(
        db.text("SELECT count(*), min(cached_blocks) > 2800 FROM mlcache.instances"),
        "1|t"
    );
    eventually("the servers have allocated for their shares", || {
        db.run(SCAN);
        (2800..=3010).contains(&db.int(
            "SELECT server_allocated FROM mlcache.ranges WHERE relation = 't' AND range = 'heap'",
        ))
    });

    others[0].stop(Signal::SIGKILL).unwrap();
    assert_eq!(db.int(SCAN), 4_501_500);
    assert_eq!(
        db.int("SELECT count(*) FROM mlcache.servers WHERE is_up"),
        2
    );
    assert_eq!(db.stat("errors + mismatches"), 0);
    tier.proxy.ensure_running().unwrap();
}
