use std::net::TcpListener;
use std::time::Duration;

use mlcache_sandbox::{Process, Sandbox, Signal, processor_time};
use mlcache_tests::pages::{connect, hit_share, read_through, soon};
use mlcache_tests::table::{SCAN, create_table, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually, outcome};

const BLOCKS: u32 = 8000;

/// For clients, and for the other nodes.
fn free_ports() -> [String; 2] {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port().to_string())
}

fn node(sandbox: &Sandbox, [port, bus]: &[String; 2]) -> Process {
    let mut command = sandbox.command("redis-server");
    command.args([
        "--bind",
        "127.0.0.1",
        "--port",
        port,
        "--cluster-port",
        bus,
        "--save",
        "",
    ]);
    command.args([
        "--cluster-enabled",
        "yes",
        "--cluster-require-full-coverage",
        "no",
        "--cluster-config-file",
        port,
    ]);
    let ready = |log: &str| log.contains("Ready to accept").then_some(());
    Process::start(
        command,
        &sandbox.path().join(format!("{port}.log")),
        Signal::SIGKILL,
        ready,
    )
    .unwrap()
    .0
}

#[test]
#[ignore = "slow"]
fn a_redis_cluster_holds_the_rest_and_a_killed_node_costs_only_its_share() {
    let (sandbox, ports) = (Sandbox::new(None).unwrap(), [(); 3].map(|()| free_ports()));
    let mut nodes = ports.each_ref().map(|ports| node(&sandbox, ports));
    let addresses = ports
        .each_ref()
        .map(|[port, _]| format!("127.0.0.1:{port}"));
    let url = format!("redis://{}", addresses[0]);
    // It starts before the cluster is one.
    let mut tier = Tier::with_flags(
        &[
            "--memory",
            "1MB",
            "--overflow",
            &url,
            "--lower-timeout",
            "1s",
        ],
        &[],
    );
    outcome(
        sandbox
            .command("redis-cli")
            .args(["--cluster", "create"])
            .args(&addresses)
            .arg("--cluster-yes"),
    )
    .unwrap();

    let instance = tier.instance(&[]);
    let (mut db, mut client) = (instance.connect().unwrap(), connect(&tier.server, 1));
    create_table(&mut db, 2000);
    scan_until_cached(&mut db);
    eventually("all the pages hit", || {
        read_through(&mut client, 0..BLOCKS) == 1.0
    });

    nodes[0].stop(Signal::SIGKILL).unwrap();
    for _ in 0..3 {
        let share = hit_share(&mut client, 0..BLOCKS);
        println!("{share:.2} hit without a node");
        assert!((0.5..0.85).contains(&share), "{share}");
        assert_eq!(db.int(SCAN), 2_001_000);
    }
    assert!(client.status(soon()).unwrap().lower[0].errors > 0);
    assert_eq!(db.stat("errors + mismatches"), 0);
    // Without any node, the server neither spins nor floods its log.
    nodes
        .iter_mut()
        .for_each(|node| _ = node.stop(Signal::SIGKILL).unwrap());
    assert!(hit_share(&mut client, 0..BLOCKS) < 0.05);
    std::thread::sleep(Duration::from_secs(3));
    let before = processor_time(tier.server.id()).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    assert!(processor_time(tier.server.id()).unwrap() - before < Duration::from_millis(500));
    assert!(tier.server.log().lines().count() < 20);
    let _nodes = ports.each_ref().map(|ports| node(&sandbox, ports));
    eventually("all the pages hit again", || {
        read_through(&mut client, 0..BLOCKS) == 1.0
    });
    tier.server.ensure_running().unwrap();
}
