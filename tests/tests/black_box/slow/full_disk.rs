use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;

use mlcache_client::Connection;
use mlcache_protocol::InstanceId;
use mlcache_sandbox::{Process, Sandbox, Signal};
use mlcache_tests::eventually;
use mlcache_tests::pages::{hit_share, read_through};

use crate::lower_levels::DISK;

/// A server whose disk level is on a small file system that only it has mounted.
struct Cramped {
    server: Process,
    client: Connection,
    sandbox: Sandbox,
}

impl Cramped {
    fn start(file_system_size: &str, disk_size: &str) -> Self {
        let sandbox = Sandbox::new(None).unwrap();
        let mount = r#"mkdir disk && mount -t tmpfs -o "size=$0" none disk && exec "$@""#;
        let mut command = sandbox.command("unshare");
        command.args(["--mount", "sh", "-c", mount, file_system_size]);
        command.arg(sandbox.programs.program("mlcache-server").unwrap());
        command.args(DISK.map(|word| if word == "32MB" { disk_size } else { word }));
        command.args(["--listen", "127.0.0.1:0", "--socket", "socket"]);
        let ready = |log: &str| log.contains("listening socket").then_some(());
        let (server, ()) =
            Process::start(command, &sandbox.path().join("log"), Signal::SIGKILL, ready).unwrap();
        let client = Connection::unix(&sandbox.path().join("socket"), InstanceId(1)).unwrap();
        Self {
            server,
            client,
            sandbox,
        }
    }

    fn disk(&self) -> PathBuf {
        format!("/proc/{}/cwd/disk", self.server.id()).into()
    }

    fn fill_file_system(&self) {
        let mut filler = File::create(self.disk().join("filler")).unwrap();
        let error = io::copy(&mut io::repeat(1).take(1 << 27), &mut filler).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    /// Returns the log.
    fn expect_hits_from_memory_only(mut self) -> String {
        for _ in 0..5 {
            read_through(&mut self.client, 0..5000);
        }
        eventually("what did not fit misses", || {
            hit_share(&mut self.client, 0..5000) < 0.5
        });
        eventually("the memory still serves", || {
            read_through(&mut self.client, 0..50) == 1.0
        });
        self.stop()
    }

    fn stop(mut self) -> String {
        assert!(self.server.stop(Signal::SIGTERM).unwrap().success());
        fs::read_to_string(self.sandbox.path().join("log")).unwrap()
    }
}

#[test]
#[ignore = "slow"]
fn a_disk_that_is_full_at_the_start_means_misses() {
    let log = Cramped::start("3m", "32MB").expect_hits_from_memory_only();
    assert!(log.contains("without its disk level"), "{log}");
}

#[test]
#[ignore = "slow"]
fn a_disk_level_takes_the_room_that_there_is_and_keeps_it_when_others_fill_the_rest() {
    let mut cramped = Cramped::start("40m", "200GB");
    cramped.fill_file_system();
    eventually("all the pages hit", || {
        read_through(&mut cramped.client, 0..1500) == 1.0
    });
    let log = cramped.stop();
    assert!(
        log.contains("only a part") && !log.contains("panicked"),
        "{log}"
    );
}

#[test]
#[ignore = "slow"]
fn a_disk_on_which_writes_fail_means_misses() {
    let cramped = Cramped::start("40m", "32MB");
    for file in fs::read_dir(cramped.disk().join("pages-1"))
        .unwrap()
        .skip(2)
    {
        File::create(file.unwrap().path()).unwrap();
    }
    cramped.fill_file_system();
    let log = cramped.expect_hits_from_memory_only();
    assert!(log.lines().count() < 200, "{log}");
}
