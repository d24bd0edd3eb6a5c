//! The disk under a server's memory.

use std::fs;
use std::path::PathBuf;

use mlcache_sandbox::{Daemon, Sandbox, Signal};
use mlcache_tests::pages::{connect, hit_share, page, read_through, soon, store};
use mlcache_tests::table::{SCAN, create_table, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually, outcome};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub const DISK: [&str; 8] = [
    "--memory",
    "1MB",
    "--disk",
    "disk",
    "--disk-size",
    "32MB",
    "--lower-timeout",
    "4s",
];

/// It has been offered far more than its memory holds, and has been stopped.
fn stopped_server() -> (Daemon, Sandbox) {
    let sandbox = Sandbox::new(None).unwrap();
    let mut server = sandbox.server(&DISK).unwrap();
    let mut client = connect(&server, 1);
    eventually("all the pages hit", || {
        read_through(&mut client, 0..1500) == 1.0
    });
    assert!(server.stop(Signal::SIGTERM).unwrap().success());
    (server, sandbox)
}

fn files(sandbox: &Sandbox) -> Vec<PathBuf> {
    fs::read_dir(sandbox.path().join("disk/pages-1"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[test]
fn a_table_larger_than_the_memory_is_served_from_the_disk_also_after_a_restart() {
    let mut tier = Tier::with_flags(&DISK, &[]);
    let instance = tier.instance(&[]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 2000);
    scan_until_cached(&mut db);
    tier.server.stop(Signal::SIGTERM).unwrap();
    tier.server.restart().unwrap();
    eventually("the proxy has it back", || {
        connect(&tier.proxy, 9).status(soon()).is_ok()
    });
    instance.wait_for_tier("up").unwrap();
    db.run("SELECT mlcache.reset_stats()");
    assert_eq!(db.int(SCAN), 2_001_000);
    assert!(db.stat_of("t", "server_hits") > 1700);
    assert_eq!(db.stat("errors + mismatches"), 0);
}

#[test]
fn the_disk_goes_to_the_range_that_gains_most_and_a_loop_that_is_too_long_keeps_a_part() {
    use mlcache_policy::{Hint, Pattern};
    let sandbox = Sandbox::new(None).unwrap();
    let server = sandbox.server(&DISK).unwrap();
    let mut client = connect(&server, 1);
    let (hot, long, once) = (0..1000, 1_000_000..1_012_000, 2_000_000..2_002_000);
    let hint = |blocks: &std::ops::Range<u32>, pattern| {
        Hint::new(
            page(blocks.start).0.name.range(),
            pattern,
            blocks.len() as u32,
            1e4,
        )
    };
    let hints = vec![
        hint(&hot, Pattern::Random),
        hint(&long, Pattern::Loop),
        hint(&once, Pattern::Sequential),
    ];
    let report = mlcache_protocol::Report {
        hints,
        ..Default::default()
    };
    for _ in 0..3 {
        client.report(&report, soon()).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(600));
    }
    for blocks in [&hot, &long, &once, &long, &once] {
        read_through(&mut client, blocks.clone());
    }
    let shares = [hot, long, once].map(|blocks| hit_share(&mut client, blocks));
    assert!(
        shares[0] > 0.85 && (0.25..0.6).contains(&shares[1]) && shares[2] < 0.1,
        "{shares:?}"
    );
}

#[test]
fn a_damaged_disk_means_misses() {
    let (mut server, sandbox) = stopped_server();
    let mut random = StdRng::seed_from_u64(0);
    // First pages alone, and then the files' indexes too.
    for (first, least, most) in [(4096, 0.05, 0.8), (0, 0.0, 0.8)] {
        for file in files(&sandbox) {
            let mut bytes = fs::read(&file).unwrap();
            for sector in bytes
                .chunks_mut(4096)
                .skip(first / 4096)
                .filter(|sector| sector.iter().any(|&byte| byte != 0))
            {
                if random.random_bool(if first == 0 { 0.9 } else { 0.4 }) {
                    sector[random.random_range(0..100)] ^= 0x55;
                }
            }
            fs::write(file, bytes).unwrap();
        }
        server.restart().unwrap();
        let mut client = connect(&server, 1);
        let share = hit_share(&mut client, 0..1500);
        assert!((least..most).contains(&share), "{share}");
        eventually("the pages are cached again", || {
            read_through(&mut client, 0..1500) == 1.0
        });
        server.stop(Signal::SIGTERM).unwrap();
    }
    files(&sandbox)
        .iter()
        .for_each(|file| fs::write(file, "short").unwrap());
    server.restart().unwrap();
    assert_eq!(hit_share(&mut connect(&server, 1), 0..1500), 0.0);
}

#[test]
fn a_disk_that_is_too_slow_means_misses_and_is_left_alone() {
    let (mut server, _sandbox) = stopped_server();
    server.set_flag("--lower-timeout", "1us").restart().unwrap();
    let mut client = connect(&server, 1);
    assert!(hit_share(&mut client, 0..1500) < 0.9);
    let errors = client.status(soon()).unwrap().lower[0].errors;
    assert!((3..500).contains(&errors), "{errors}");
    store(&mut client, (5000..5010).map(page));
    assert_eq!(hit_share(&mut client, 5000..5010), 1.0);
}

#[test]
fn bad_flags_for_the_lower_levels_are_named_and_no_password_is() {
    let sandbox = Sandbox::new(None).unwrap();
    let _first = sandbox.server(&DISK).unwrap();
    for (flags, complaint) in [
        ("--disk other", "go together"),
        ("--disk other --disk-size 1MB", "32MB or more"),
        ("--disk disk --disk-size 32MB", "another server"),
        (
            "--disk mlcache-server.log --disk-size 32MB",
            "cannot make a folder",
        ),
        ("--overflow http://:secret@localhost", "expected redis://"),
    ] {
        let mut server = sandbox.command(sandbox.programs.program("mlcache-server").unwrap());
        let error = outcome(
            server
                .args(["--memory", "1MB", "--listen", "127.0.0.1:0"])
                .args(flags.split(' ')),
        )
        .unwrap_err();
        assert!(
            error.contains(complaint) && !error.contains("secret"),
            "{error}"
        );
    }
}
