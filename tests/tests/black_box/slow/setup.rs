//! The packages and `mlcache setup`, in containers without a network. `BASE` names the image to start from.

use std::process::Command;

use mlcache_tests::{eventually, outcome};

/// systemd needs to write to the container's own cgroups, which Docker mounts read-only.
const BOOT: &str = "
    if [ -e /sys/fs/cgroup/cgroup.controllers ]; then mount -o remount,rw /sys/fs/cgroup
    else umount --recursive /sys/fs/cgroup; fi
    exec /lib/systemd/systemd --unit=basic.target";
const INSTALL: &str = "apt-get -qq install /deb/mlcache_*.deb /deb/postgresql-15-mlcache_*.deb";
const CONFIGURATION: &str =
    "find /etc/postgresql /etc/mlcache /etc/systemd/system /etc/group ! -type d | sort |
    while read -r file; do stat -c '%n %U %G %a' $file; md5sum <$file; done";
const NOTHING_TO_DO: &str = "There is nothing to change.";

struct Container(String);

impl Container {
    fn start(flags: &[&str], script: &str) -> Self {
        let packages = format!("{}/../target/deb:/deb:ro", env!("CARGO_MANIFEST_DIR"));
        let base = std::env::var("BASE").expect("make test-slow sets BASE");
        let mut run = Command::new("docker");
        run.args(["run", "--detach", "--network=none", "--volume", &packages]);
        let id = outcome(run.args(flags).args([&base, "sh", "-ec", script]));
        Self(id.unwrap().trim().to_owned())
    }

    fn with_systemd() -> Self {
        let flags = [
            "--cap-add=SYS_ADMIN",
            "--security-opt=apparmor=unconfined",
            "--cgroupns=private",
            "--tmpfs=/run",
            "--env=container=docker",
        ];
        let container = Self::start(&flags, BOOT);
        eventually("systemd has started", || {
            container
                .try_run("systemctl is-active basic.target")
                .is_ok()
        });
        container
    }

    fn try_run(&self, script: &str) -> Result<String, String> {
        let mut exec = Command::new("docker");
        let output = exec.args(["exec", &self.0, "timeout", "120", "sh", "-ec", script]);
        let output = output.output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        println!("$ {script}\n{printed}");
        match output.status.success() {
            true => Ok(printed),
            false => Err(printed),
        }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.try_run(script).unwrap().trim().to_owned()
    }

    #[track_caller]
    fn says(&self, script: &str, words: &str) {
        let printed = self.run(script);
        assert!(printed.contains(words), "{printed}");
    }

    #[track_caller]
    fn sql(&self, query: &str) -> String {
        self.run(&format!("runuser -u postgres -- psql -qAt -c \"{query}\""))
    }

    /// With the proxy frozen, a hit can only have come from the server's memory.
    fn assert_direct_hits(&self) {
        const SETTINGS: &str =
            "SET mlcache.os_cache = bypass; SET enable_seqscan = off; SET enable_bitmapscan = off";
        const LOOKUPS: &str = "SELECT sum(length((SELECT pad FROM t WHERE id = n))) AS total FROM generate_series(1, 20000, 7) n";
        self.sql(
            "CREATE TABLE t AS SELECT id, repeat('x', 500) AS pad FROM generate_series(1, 20000) id;
             ALTER TABLE t ADD PRIMARY KEY (id)",
        );
        self.sql("VACUUM ANALYZE t");
        let session = format!(
            "runuser -u postgres -- psql -qAt -c \"{SETTINGS}\" -c \"{LOOKUPS}\" -c \"{LOOKUPS}\" \
             -c 'SELECT pg_sleep(1)' -c '\\! touch /tmp/warm; until [ -e /tmp/frozen ]; do sleep 0.02; done' \
             -c \"EXPLAIN (ANALYZE, BUFFERS) {LOOKUPS}\" &
             until [ -e /tmp/warm ]; do sleep 0.02; done
             proxy=$(systemctl show --property=MainPID --value mlcache-proxy)
             kill -STOP $proxy; touch /tmp/frozen; wait; kill -CONT $proxy; rm /tmp/warm /tmp/frozen"
        );
        let has_hits = (0..5).any(|_| self.run(&session).contains("Tier Hits"));
        assert!(has_hits);
        self.sql("DROP TABLE t");
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if let Err(error) = outcome(Command::new("docker").args(["rm", "--force", &self.0])) {
            eprintln!("{error}");
        }
    }
}

#[test]
#[ignore = "slow"]
fn setup_puts_debians_postgresql_on_the_packages_cache_and_takes_it_off() {
    const STARTED: &str = "SELECT pg_postmaster_start_time()";
    let host = Container::with_systemd();
    host.run(
        "cd /etc/postgresql/15/main
         printf 'shared_buffers = 1MB\nshared_preload_libraries = pg_stat_statements\n' >conf.d/mine.conf
         systemctl start postgresql@15-main",
    );
    host.run(INSTALL);
    host.run("systemd-analyze verify /lib/systemd/system/mlcache-*.service");
    let (original, started) = (host.run(CONFIGURATION), host.sql(STARTED));

    host.says("mlcache setup --dry-run", "start mlcache-server");
    assert_eq!(host.run(CONFIGURATION), original);
    host.says("mlcache setup", "systemctl restart postgresql@15-main");
    host.says("mlcache setup", NOTHING_TO_DO);
    assert_eq!(host.sql(STARTED), started);
    host.says("mlcache setup --restart", "without a round trip");
    host.says("mlcache setup --restart", NOTHING_TO_DO);
    let libraries = host.sql("SHOW shared_preload_libraries");
    assert_eq!(libraries, "pg_stat_statements, mlcache_hints");
    host.assert_direct_hits();

    let add_disk = "mlcache setup --disk '/srv/100% ssd' --disk-size 64MB";
    host.says(add_disk, "restart mlcache-server");
    host.says(add_disk, NOTHING_TO_DO);
    host.run("test -d '/srv/100% ssd/pages-1'");

    host.run("mlcache setup --undo --restart");
    assert_eq!(host.run(CONFIGURATION), original);
    host.run("test ! -e '/srv/100% ssd'; ! pgrep -u mlcache");
    let libraries = host.sql("SHOW shared_preload_libraries");
    assert_eq!(libraries, "pg_stat_statements");

    // An upgrade from 0.1.0 that kept an edited server.toml, and replaced proxy.toml.
    host.run(
        "echo 'memory = \"64MB\"' >/etc/mlcache/server.toml
         systemctl start mlcache-server mlcache-proxy
         /var/lib/dpkg/info/mlcache.postinst configure 0.1.0
         until mlcache status --socket /run/mlcache/proxy.sock | grep 'of 6.*MB in use'; do sleep 0.2; done",
    );
    host.says("mlcache setup --restart", "without a round trip");
    host.run("grep 64MB /etc/mlcache/server.toml; mlcache setup --undo --restart");
    host.run("apt-get -qq purge mlcache; test ! -e /etc/mlcache/server.toml");
}

/// The programs are in a home folder, as `cargo install` leaves them, and the cache wants a token.
#[test]
#[ignore = "slow"]
fn setup_joins_a_cache_from_a_host_without_the_packages_with_systemd_or_without() {
    const JOIN: &str =
        "/root/bin/mlcache setup --from /root/build --restart --server 127.0.0.1:7500 --token-file";
    for host in [
        Container::start(&["--init"], "sleep 600"),
        Container::with_systemd(),
    ] {
        host.run(
            "for package in /deb/mlcache_*.deb /deb/postgresql-15-*.deb; do dpkg-deb -x $package /root/unpacked; done
             cd /root; chmod 700 .; mkdir build; mv unpacked/usr/bin bin
             cp unpacked/usr/lib/postgresql/15/lib/mlcache_hints.so build/libmlcache_hints.so
             echo 0123456789abcdef-right >token; echo 0123456789abcdef-wrong >wrong
             setsid bin/mlcache-server --memory 32MB --listen 127.0.0.1:7500 --token-file token >log 2>&1 &
             pg_ctlcluster 15 main start; mkdir /etc/mlcache
             until bin/mlcache status --server 127.0.0.1:7500 --token-file token; do sleep 0.2; done",
        );
        let configuration = CONFIGURATION.replace("/etc/group", "");
        let original = host.run(&configuration);

        let refusal = host.try_run(&format!("{JOIN} /root/wrong")).unwrap_err();
        assert!(refusal.contains("nothing was changed"), "{refusal}");
        host.says(&format!("{JOIN} /root/token"), "with the right digest");
        host.says(&format!("{JOIN} /root/token"), NOTHING_TO_DO);
        assert_eq!(host.run("ps -u mlcache -o comm="), "mlcache-proxy");

        host.run("/root/bin/mlcache setup --undo --restart");
        assert_eq!(host.run(&configuration), original);
        host.run("! ps -u mlcache -o stat= | grep -v Z");
        host.says(
            "/root/bin/mlcache setup --from /root/build --restart --memory 32MB",
            "without a round trip",
        );
    }
}
