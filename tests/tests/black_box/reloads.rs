//! What changes without a restart.

use std::fs;

use mlcache_client::Connection;
use mlcache_protocol::{Report, Source};
use mlcache_sandbox::{Daemon, Sandbox};
use mlcache_tests::pages::{connect, hit_share, page, read, read_through, soon, store};
use mlcache_tests::table::{SCAN, create_table, scan_until_cached};
use mlcache_tests::{CONFIG, Sql, Tier, configure, eventually, reload};

fn server(config: &str) -> (Daemon, Sandbox) {
    let sandbox = Sandbox::new(None).unwrap();
    configure(&sandbox, config);
    (sandbox.server(&CONFIG).unwrap(), sandbox)
}

#[test]
fn memory_and_policy_change_under_a_reader_and_the_pages_stay() {
    let mut tier = Tier::configured("memory = '16MB'");
    let socket = tier.server.socket().to_str().unwrap().to_owned();
    let instance = tier.instance(&[("mlcache.proxy_socket", &socket)]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 1000);
    scan_until_cached(&mut db);
    for (config, megabytes, policy) in [
        ("memory = '32MB'", 31, "mc2-plus"),
        ("memory = '12MB'\npolicy = 'lru'", 11, "lru"),
    ] {
        let before = db.stat_of("t", "disk_reads");
        std::thread::scope(|scope| {
            let reloading =
                scope.spawn(|| reload(&tier.sandbox, &mut tier.server, config).unwrap());
            while !reloading.is_finished() {
                assert_eq!(db.int(SCAN), 500_500);
            }
        });
        db.run(SCAN);
        assert!(db.stat_of("t", "disk_reads") - before < 200);
        assert_eq!(
            db.int("SELECT capacity_blocks / 128 FROM mlcache.servers"),
            megabytes
        );
        assert_eq!(
            connect(&tier.server, 1).status(soon()).unwrap().policy,
            policy
        );
    }
    assert_eq!(db.stat("errors + mismatches"), 0);
}

#[test]
fn a_bad_file_is_named_and_changes_nothing() {
    let (mut server, sandbox) = server("memory = '8MB'");
    let mut client = connect(&server, 1);
    store(&mut client, (0..100).map(page));
    for (config, complaint) in [
        ("memory = 'lots'", "a number and a unit"),
        ("memory = ", "line 1 is not TOML"),
        ("memory = '0%'", "a percentage above 0"),
        ("memory = '1kB'", "at least one page"),
        ("memory = '15TB'", "that is free"),
        (
            "memory = '8MB'\ntoken-file = 'absent'",
            "--token-file absent",
        ),
        (
            "memory = '8MB'\nshare = ['a=60%..', 'b=60%..']",
            "add up to 120%",
        ),
        ("memory = '8MB'\nshare = 'a=9%..1%'", "above the maximum"),
        (
            "memory = '8MB'\nshare = 'a=..1%'\npolicy = 'lru'",
            "needs --policy mc2-plus",
        ),
    ] {
        let log = reload(&sandbox, &mut server, config).unwrap_err();
        assert!(log.contains(complaint), "{log}");
    }
    assert!(
        reload(&sandbox, &mut server, "memory = '8MB'\nthreads = 3")
            .unwrap()
            .contains("without a restart")
    );
    assert_eq!(hit_share(&mut client, 0..100), 1.0);
}

#[test]
fn a_token_is_replaced_and_its_tenant_keeps_its_pages() {
    const SERVER: &str = "memory = '8MB'\ntoken-file = 'tenants'\nsocket-tenant = 'shop'";
    let sandbox = Sandbox::new(None).unwrap();
    let write = |name: &str, text: &str| fs::write(sandbox.path().join(name), text).unwrap();
    write("tenants", "shop the-first-secret-token");
    write("token", "the-first-secret-token");
    configure(&sandbox, SERVER);
    let mut server = sandbox.server(&CONFIG).unwrap();
    let mut proxy = sandbox
        .proxy(
            server.address(),
            &["--token-file", "token", "--timeout", "5s"],
        )
        .unwrap();
    let mut client = connect(&proxy, 1);
    store(&mut client, (0..10).map(page));

    write("tenants", "shop the-second-secret-token");
    reload(&sandbox, &mut server, SERVER).unwrap();
    assert_eq!(read(&mut client, 1), Source::Unavailable);
    write("token", "the-second-secret-token");
    reload(&sandbox, &mut proxy, SERVER).unwrap();
    eventually("the proxy is let in", || {
        read(&mut client, 1) == Source::Server
    });
    assert!(
        reload(&sandbox, &mut server, "memory = '8MB'")
            .unwrap_err()
            .contains("only after a restart")
    );

    // The token moves to a new tenant, which has none of the shop's pages.
    write(
        "tenants",
        "shop the-first-secret-token\nbank the-second-secret-token",
    );
    reload(&sandbox, &mut server, SERVER).unwrap();
    assert_eq!(read(&mut client, 1), Source::Unavailable);
    eventually("the proxy is the bank's", || {
        read(&mut client, 1) == Source::Wanted
    });
    assert!((450..512).contains(&client.status(soon()).unwrap().capacity_blocks));
    assert!(!server.log().contains("secret-token"));
}

/// Both loop over more than the cache, the busy one four times as fast. Returns the part that each then holds.
fn contend(clients: &mut [Connection; 2]) -> Vec<f64> {
    for turn in 0..100 {
        for (client, (name, first, reads)) in clients
            .iter_mut()
            .zip([("busy", 0, 160), ("quiet", 1_000_000, 40)])
        {
            client
                .report(
                    &Report {
                        name: name.to_owned(),
                        ..Report::default()
                    },
                    soon(),
                )
                .unwrap();
            read_through(
                client,
                (turn * reads..)
                    .take(reads as usize)
                    .map(|step| first + step * 7 % 600),
            );
        }
    }
    let status = clients[0].status(soon()).unwrap();
    status
        .instances
        .iter()
        .map(|one| f64::from(one.cached_blocks) / f64::from(status.capacity_blocks))
        .collect()
}

#[test]
fn an_instance_gets_its_minimum_share_and_no_more_than_its_maximum() {
    let (mut server, sandbox) = server("memory = '4MB'\nshare = 'busy=..20%'");
    let mut clients = [1, 2].map(|id| connect(&server, id));
    let held = contend(&mut clients);
    assert!((0.15..=0.2).contains(&held[0]), "{held:?}");
    reload(&sandbox, &mut server, "memory = '4MB'").unwrap();
    let held = contend(&mut clients);
    assert!(held[1] < 0.5, "{held:?}");
    reload(
        &sandbox,
        &mut server,
        "memory = '4MB'\nshare = ['quiet=70%..']",
    )
    .unwrap();
    let held = contend(&mut clients);
    assert!(held[1] > 0.69, "{held:?}");
}
