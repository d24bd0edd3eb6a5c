use mlcache_client::Connection;
use mlcache_protocol::InstanceId;
use mlcache_sandbox::{Process, Sandbox, Signal};
use mlcache_tests::eventually;
use mlcache_tests::pages::{hit_share, read_through};

use crate::lower_levels::DISK;

#[test]
#[ignore = "slow"]
fn a_full_disk_means_misses() {
    let sandbox = Sandbox::new(None).unwrap();
    let mut command = sandbox.command("unshare");
    command.args([
        "--mount",
        "sh",
        "-c",
        r#"mkdir disk && mount -t tmpfs -o size=3m none disk && exec "$@""#,
        "-",
    ]);
    command.arg(sandbox.programs.program("mlcache-server").unwrap());
    command
        .args(DISK)
        .args(["--listen", "127.0.0.1:0", "--socket", "socket"]);
    let (log, ready) = (sandbox.path().join("log"), |log: &str| {
        log.contains("listening socket").then_some(())
    });
    let (mut server, ()) = Process::start(command, &log, Signal::SIGKILL, ready).unwrap();
    let mut client = Connection::unix(&sandbox.path().join("socket"), InstanceId(1)).unwrap();
    for _ in 0..5 {
        read_through(&mut client, 0..5000);
    }
    eventually("what did not fit misses", || {
        hit_share(&mut client, 0..5000) < 0.5
    });
    eventually("the memory still serves", || {
        read_through(&mut client, 0..50) == 1.0
    });
    assert!(server.stop(Signal::SIGTERM).unwrap().success());
    let log = std::fs::read_to_string(log).unwrap();
    assert!(
        log.lines().count() < 50 && !log.contains("panicked"),
        "{log}"
    );
}
