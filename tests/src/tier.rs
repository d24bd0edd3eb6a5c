//! A server, a proxy, and instances that use them.

use mlcache_sandbox::{Daemon, Instance, Sandbox, wait_until};

use postgres::Client;

use crate::Sql;

/// So that a busy machine is not taken for a dead tier.
const PATIENT: &str = "5s";

pub struct Tier {
    pub proxy: Daemon,
    pub server: Daemon,
    pub sandbox: Sandbox,
}

impl Tier {
    pub fn new(memory: &str) -> Self {
        Self::with_flags(&["--memory", memory], &[])
    }

    pub fn under(policy: &str, memory: &str) -> Self {
        Self::with_flags(&["--memory", memory, "--policy", policy], &[])
    }

    pub fn with_flags(server: &[&str], proxy: &[&str]) -> Self {
        let sandbox = Sandbox::new(None).unwrap();
        let server = sandbox.server(server).unwrap();
        let flags = [proxy, &["--timeout", PATIENT]].concat();
        let proxy = sandbox.proxy(server.address(), &flags).unwrap();
        Self {
            proxy,
            server,
            sandbox,
        }
    }

    /// Not yet started. It bypasses the OS cache, and does nothing in the background.
    pub fn cluster(&self, initdb_flags: &[&str], settings: &[(&str, &str)]) -> Instance {
        let mut instance = self.sandbox.instance("first", initdb_flags).unwrap();
        instance.set(&[
            ("shared_buffers", "1MB"),
            ("autovacuum", "off"),
            ("fsync", "off"),
            ("jit", "off"),
            ("max_parallel_workers_per_gather", "0"),
            ("mlcache.os_cache", "bypass"),
            ("mlcache.timeout", PATIENT),
        ]);
        instance.set(settings);
        instance
    }

    /// Started, with the extension created and the tier up.
    pub fn instance(&self, settings: &[(&str, &str)]) -> Instance {
        self.instance_from(&[], settings)
    }

    pub fn instance_from(&self, initdb_flags: &[&str], settings: &[(&str, &str)]) -> Instance {
        let mut instance = self.cluster(initdb_flags, settings);
        instance.start().unwrap();
        let mut db = instance.connect().unwrap();
        db.run("CREATE EXTENSION mlcache_hints");
        instance.wait_for_tier("up").unwrap();
        instance
    }

    /// Restarts `origin` to copy it, and starts the copies.
    pub fn clones<const N: usize>(&self, origin: &mut Instance, names: [&str; N]) -> [Instance; N] {
        origin.stop().unwrap();
        let mut clones = names.map(|name| origin.clone_as(name).unwrap());
        for instance in clones.iter_mut().chain([origin]) {
            instance.start().unwrap();
            instance.wait_for_tier("up").unwrap();
        }
        clones
    }
}

/// Returns a connection to the standby, once that has replayed all that the primary has done.
#[track_caller]
pub fn catch_up(primary: &mut Client, standby: &Instance) -> Client {
    // A commit flushes the WAL before it.
    let position = primary.text("SELECT pg_logical_emit_message(true, '', '')");
    let mut standby = standby.connect().unwrap();
    let replayed = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
    eventually("the standby has caught up", || {
        standby.text(&replayed) == "t"
    });
    standby
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_until(what, || Ok(holds().then_some(()))).unwrap();
}
