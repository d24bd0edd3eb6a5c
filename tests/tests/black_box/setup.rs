//! `mlcache setup` on clusters in a sandbox. It is always given `--pgdata` and `--no-daemons`, so that it changes
//! nothing else on this machine. The daemons' part is tested in containers, among the slow tests.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use mlcache_sandbox::Instance;
use mlcache_tests::{Sql, Tier, mlcache, outcome};

const PRELOAD: &str = "SHOW shared_preload_libraries";

/// A running cluster that does not preload the extension, started by `pg_ctl` as a user's would be.
struct Host {
    instance: Instance,
    tier: Tier,
}

impl Host {
    fn new(preload_lines: &str) -> Self {
        let tier = Tier::new("16MB");
        let instance = tier.cluster(&[], &[]);
        let host = Self { instance, tier };
        let settings = format!(
            "listen_addresses = ''\r\nfsync = off\r\nunix_socket_directories = '{}'\r\n\
             mlcache.proxy_socket = '{}'\r\nmlcache.timeout = 5s\r\n{preload_lines}",
            host.instance.host().display(),
            host.tier.proxy.socket().display()
        );
        fs::write(host.file("postgresql.conf"), settings).unwrap();
        let sandbox = &host.tier.sandbox;
        let pg_ctl = sandbox.private.bin.join("pg_ctl");
        fs::copy(sandbox.system.bin.join("pg_ctl"), pg_ctl).unwrap();
        host.pg_ctl(&["start"]).unwrap();
        host
    }

    fn pg_ctl(&self, words: &[&str]) -> Result<String, String> {
        let sandbox = &self.tier.sandbox;
        let mut pg_ctl = sandbox.postgres_command(sandbox.private.bin.join("pg_ctl"));
        pg_ctl.args(words).arg("-D").arg(self.instance.data());
        outcome(pg_ctl.arg("-l").arg(self.file("log")))
    }

    fn file(&self, name: &str) -> PathBuf {
        self.instance.data().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.file(name)).unwrap()
    }

    fn run(&self, words: &[&str]) -> Result<String, String> {
        let mut command = mlcache(&["setup", "--journal"]);
        command.arg(self.tier.sandbox.path().join("setup.json"));
        outcome(command.args(words).env_remove("PGUSER"))
    }

    fn setup(&self, words: &[&str]) -> Result<String, String> {
        let data = self.instance.data();
        self.run(&[&["--no-daemons", "-D", data.to_str().unwrap()], words].concat())
    }

    fn sql(&self, query: &str) -> String {
        self.instance.connect().unwrap().rows(query).concat()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.pg_ctl(&["stop", "--mode=immediate"]).ok();
    }
}

#[test]
fn setup_appends_to_the_preload_restarts_only_when_told_and_is_undone_exactly() {
    let host = Host::new("Shared_Preload_Libraries plpgsql  # mine");
    let identity = || {
        let file = fs::metadata(host.file("postgresql.conf")).unwrap();
        (file.uid(), file.gid(), file.mode())
    };
    let (original, owner_and_mode) = (host.read("postgresql.conf"), identity());

    let said = host.setup(&["--dry-run", "--restart"]).unwrap();
    assert!(said.contains("= 'plpgsql, mlcache_hints' in"), "{said}");
    assert_eq!(host.read("postgresql.conf"), original);

    let said = host.setup(&[]).unwrap();
    assert!(said.contains("again with --restart"), "{said}");
    assert_eq!(host.sql(PRELOAD), "plpgsql");
    let edited = original.replace("plpgsql", "'plpgsql, mlcache_hints'");
    assert_eq!(host.read("postgresql.conf"), edited);
    assert_eq!(identity(), owner_and_mode);

    let said = host.setup(&["--restart"]).unwrap();
    assert!(said.contains("with the right digest"), "{said}");
    let said = host.setup(&["--restart"]).unwrap();
    assert!(said.starts_with("There is nothing to change."), "{said}");

    host.sql("CREATE DATABASE old");
    let mut old = host.instance.connect_to("old").unwrap();
    old.run("CREATE EXTENSION mlcache_hints VERSION '0.1.0'");
    host.setup(&[]).unwrap();
    assert_eq!(old.text("SELECT state FROM mlcache.link"), "up");

    host.run(&["--undo", "--restart"]).unwrap();
    assert_eq!(host.read("postgresql.conf"), original);
    assert_eq!(host.sql(PRELOAD), "plpgsql");
    assert_eq!(host.sql("SELECT to_regnamespace('mlcache')"), "NULL");
    let said = host.run(&["--undo"]).unwrap();
    assert!(said.starts_with("There is nothing to change."), "{said}");
}

#[test]
fn setup_follows_alter_system_and_leaves_to_others_what_is_theirs() {
    let host = Host::new("shared_preload_libraries = ''\n");
    let original = host.read("postgresql.conf");
    host.sql("ALTER SYSTEM SET shared_preload_libraries = plpgsql");
    let altered = host.read("postgresql.auto.conf");

    fs::write(host.file("patroni.dynamic.json"), "{}").unwrap();
    let said = host.setup(&["--restart"]).unwrap();
    let command = "edit-config --pg 'shared_preload_libraries=plpgsql, mlcache_hints'";
    assert!(said.contains(command), "{said}");
    assert_eq!(host.read("postgresql.auto.conf"), altered);
    assert_eq!(host.sql(PRELOAD), "");
    fs::remove_file(host.file("patroni.dynamic.json")).unwrap();

    fs::write(host.file("postgresql.conf"), "no_such_setting = 1").unwrap();
    let refusal = host.setup(&["--restart"]).unwrap_err();
    assert!(refusal.contains("no_such_setting"), "{refusal}");
    fs::write(host.file("postgresql.conf"), &original).unwrap();

    host.setup(&[]).unwrap();
    assert_eq!(host.read("postgresql.conf"), original);
    host.sql("ALTER SYSTEM SET shared_preload_libraries = plpgsql, mlcache_hints, added_later");
    host.sql("CREATE VIEW mine AS SELECT * FROM mlcache.stats");
    let said = host.run(&["--undo"]).unwrap();
    assert!(said.contains("Kept the extension"), "{said}");
    let left = host.read("postgresql.auto.conf");
    assert!(left.ends_with("= 'plpgsql, added_later'\n"), "{left}");
}

#[test]
fn a_cluster_that_does_not_start_with_the_extension_runs_again_without_it() {
    let host = Host::new("");
    let original = host.read("postgresql.conf");
    // This passes for a build of the extension, but cannot be loaded.
    let sandbox = &host.tier.sandbox;
    let broken = format!("mlcache_hints for PostgreSQL {}\0", sandbox.system.major);
    fs::write(sandbox.path().join("libmlcache_hints.so"), broken).unwrap();

    let from = sandbox.path().to_str().unwrap();
    let refusal = host.setup(&["--restart", "--from", from]).unwrap_err();
    assert!(refusal.contains("runs without it again"), "{refusal}");
    assert_eq!(host.read("postgresql.conf"), original);
    assert_eq!(host.sql(PRELOAD), "");
}
