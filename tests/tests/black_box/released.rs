//! This build beside version 0.1.0. The ignored tests run that release's own programs, from the
//! folder that `MLCACHE_RELEASED` names. `make test-released` builds them and runs these.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use mlcache_client::Connection;
use mlcache_install::{Programs, install_extension};
use mlcache_protocol::{InstanceId, Status};
use mlcache_sandbox::{Instance, Process, Sandbox, Signal};
use mlcache_tests::pages::soon;
use mlcache_tests::table::{SCAN, create_table, lookups, scan_until_cached};
use mlcache_tests::{Sql, Tier, eventually, outcome};
use postgres::Client;

const COMMIT: &str = "f4ef5c436d3da7d7c0e26ddbdf34ac00b8d77558";
const CREATE_RELEASED: &str = "CREATE EXTENSION mlcache_hints VERSION '0.1.0'";
const BLOCKS: i64 = 500;

#[derive(Clone, Copy, Debug)]
enum Build {
    Released,
    New,
}

impl Build {
    fn programs(self) -> Programs {
        match self {
            Self::New => Programs::beside_this_one().unwrap(),
            Self::Released => {
                let folder = std::env::var_os("MLCACHE_RELEASED");
                Programs::within(folder.expect("run this with make test-released").into())
            }
        }
    }
}

/// A daemon of either build.
struct Daemon {
    process: Process,
    socket: PathBuf,
    /// Empty for a proxy.
    address: String,
}

impl Daemon {
    fn server(sandbox: &Sandbox, build: Build, flags: &[&str]) -> Self {
        let flags = [flags, &["--listen", "127.0.0.1:0"]].concat();
        Self::start(sandbox, build, "server", &flags)
    }

    fn start(sandbox: &Sandbox, build: Build, kind: &str, flags: &[&str]) -> Self {
        let program = build.programs().program(&format!("mlcache-{kind}"));
        let socket = sandbox.path().join(format!("{kind}.sock"));
        let mut command = sandbox.command(program.unwrap());
        command
            .args(flags)
            .args(["--socket-mode", "666", "--socket"])
            .arg(&socket);
        let ready = |log: &str| {
            let after = log.split_once("listening address=").unwrap_or_default().1;
            let address = after.split_whitespace().next().unwrap_or_default();
            log.contains("listening socket=")
                .then(|| address.to_owned())
        };
        let log = socket.with_extension("log");
        let (process, address) = Process::start(command, &log, Signal::SIGKILL, ready).unwrap();
        Self {
            process,
            socket,
            address,
        }
    }

    fn status(&self) -> Option<Status> {
        let mut connection = Connection::unix(&self.socket, InstanceId(1)).ok()?;
        connection.status(soon()).ok()
    }
}

/// It has the 0.1.0 objects and a table `t`, and checks each hit against the file.
fn instance_on(sandbox: &Sandbox, build: Build, daemon: &Daemon) -> Instance {
    install_extension(&build.programs(), &sandbox.private).unwrap();
    let mut instance = sandbox.instance("first", &[]).unwrap();
    instance.set(&[
        ("shared_buffers", "1MB"),
        ("autovacuum", "off"),
        ("fsync", "off"),
        ("mlcache.os_cache", "bypass"),
        ("mlcache.timeout", "5s"),
        ("mlcache.verify", "1"),
        ("mlcache.proxy_socket", daemon.socket.to_str().unwrap()),
    ]);
    instance.start().unwrap();
    let mut db = instance.connect().unwrap();
    db.run(CREATE_RELEASED);
    instance.wait_for_tier("up").unwrap();
    create_table(&mut db, BLOCKS);
    instance
}

fn hits_in_scan(db: &mut Client) -> i64 {
    let before = db.stat_of("t", "server_hits");
    assert_eq!(db.int(SCAN), BLOCKS * (BLOCKS + 1) / 2);
    assert_eq!(db.stat("mismatches"), 0);
    db.stat_of("t", "server_hits") - before
}

/// The extension's objects, with their definitions, privileges and comments.
fn objects(db: &mut Client) -> Vec<String> {
    db.rows(
        "SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), proacl, relacl, description,
                          pg_get_functiondef(f.oid), pg_get_viewdef(r.oid))
         FROM pg_depend
         LEFT JOIN pg_proc f ON (classid, objid) = (f.tableoid, f.oid)
         LEFT JOIN pg_class r ON (classid, objid) = (r.tableoid, r.oid)
         LEFT JOIN pg_description ON (classid, objid) = (classoid, objoid)
         WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'mlcache_hints')
         ORDER BY 1",
    )
}

#[test]
fn the_released_objects_work_with_this_library_and_update_to_those_of_a_fresh_install() {
    let tier = Tier::new("16MB");
    let instance = tier.instance(&[]);
    let db = &mut instance.connect().unwrap();
    let fresh = objects(db);
    db.run(&format!("DROP EXTENSION mlcache_hints; {CREATE_RELEASED}"));
    let released = objects(db);
    assert!(released.len() < fresh.len());
    assert!(
        released
            .iter()
            .all(|object: &String| fresh.contains(object))
    );

    create_table(db, BLOCKS);
    scan_until_cached(db);
    assert!(hits_in_scan(db) > BLOCKS / 2);
    for view in db.rows("SELECT viewname FROM pg_views WHERE schemaname = 'mlcache'") {
        db.run(&format!("SELECT * FROM mlcache.{view}"));
    }
    assert_eq!(
        db.text(&format!("SELECT relation FROM mlcache.explain('{SCAN}')")),
        "t"
    );
    db.run("SELECT mlcache.forget('t'), mlcache.forget(), mlcache.reset_stats()");
    assert!(db.int("SELECT mlcache.survey('t')") >= BLOCKS);

    db.run("ALTER EXTENSION mlcache_hints UPDATE");
    assert_eq!(objects(db), fresh);
    assert!(db.int("SELECT known_blocks FROM mlcache.page_map") >= BLOCKS);
}

#[test]
#[ignore = "needs the released programs"]
fn a_map_that_the_released_extension_saved_loads_whole_and_hits() {
    let sandbox = &Sandbox::new(None).unwrap();
    let server = Daemon::server(sandbox, Build::New, &["--memory", "32MB"]);
    let mut instance = instance_on(sandbox, Build::Released, &server);
    let mut db = instance.connect().unwrap();
    eventually("the tier has the table", || {
        hits_in_scan(&mut db) > BLOCKS * 8 / 10
    });
    instance.stop().unwrap();

    install_extension(&Build::New.programs(), &sandbox.private).unwrap();
    instance.start().unwrap();
    let log = instance.log();
    let pages_after = |words: &str| -> i64 {
        let (_, after) = log.split_once(words).expect(words);
        after.split(' ').next().unwrap().parse().unwrap()
    };
    let saved = pages_after("saved the page map: ");
    assert!(saved > BLOCKS);
    assert_eq!(pages_after("loaded the saved page map: "), saved);
    instance.wait_for_tier("up").unwrap();
    assert!(hits_in_scan(&mut instance.connect().unwrap()) > BLOCKS * 7 / 10);
}

#[test]
#[ignore = "needs the released programs"]
fn every_mix_of_released_and_new_programs_hits() {
    // Each bit says that one of the three is the released one.
    for mix in 1..7 {
        let builds = [1, 2, 4].map(|bit: u8| match mix & bit {
            0 => Build::New,
            _ => Build::Released,
        });
        let [extension, proxy, server] = builds;
        let sandbox = &Sandbox::new(None).unwrap();
        let server = Daemon::server(sandbox, server, &["--memory", "32MB"]);
        let flags = ["--server", &server.address, "--timeout", "5s"];
        let proxy = Daemon::start(sandbox, proxy, "proxy", &flags);
        let instance = instance_on(sandbox, extension, &proxy);
        let db = &mut instance.connect().unwrap();
        eventually(&format!("scans hit with {builds:?}"), || {
            hits_in_scan(db) > BLOCKS * 7 / 10
        });
        db.run("UPDATE t SET pad = 'new'");
        eventually(&format!("lookups hit with {builds:?}"), || {
            let before = db.stat_of("t", "server_hits");
            assert_eq!(db.int(&lookups(BLOCKS, 200)), 600);
            db.stat_of("t", "server_hits") - before > 100
        });
        assert_eq!(db.stat("mismatches + errors"), 0, "{builds:?}");
    }
}

#[test]
#[ignore = "needs the released programs"]
fn either_extension_reads_the_other_servers_memory_directly() {
    let pairs: [(Build, Build, &[&str]); 3] = [
        (Build::Released, Build::New, &["--memory", "32MB"]),
        (Build::Released, Build::New, &[]),
        (Build::New, Build::Released, &["--memory", "32MB"]),
    ];
    for (extension, server, memory) in pairs {
        let sandbox = &Sandbox::new(None).unwrap();
        let flags = [memory, &["--direct-reads", "all"]].concat();
        let mut server = Daemon::server(sandbox, server, &flags);
        let instance = instance_on(sandbox, extension, &server);
        let db = &mut instance.connect().unwrap();
        scan_until_cached(db);
        // A server that is stopped answers nothing, so these hits are from its memory.
        db.run("SET mlcache.timeout = '100ms'");
        server.process.signal(Signal::SIGSTOP).unwrap();
        let hits = hits_in_scan(db);
        server.process.signal(Signal::SIGCONT).unwrap();
        assert!(
            hits > 32,
            "{hits} with the {extension:?} extension and {memory:?}"
        );
    }
}

#[test]
#[ignore = "needs the released programs"]
fn the_released_configuration_files_give_the_same_size_and_link() {
    const USUAL_ADDRESS: &str = "127.0.0.1:7432";
    let released = |name: &str| {
        let object = format!("{COMMIT}:packaging/{name}");
        outcome(Command::new("git").args(["show", &object])).unwrap()
    };
    let [old, new] = [Build::Released, Build::New].map(|build: Build| {
        let sandbox = &Sandbox::new(None).unwrap();
        fs::write(sandbox.path().join("server.toml"), released("server.toml")).unwrap();
        let server = Daemon::server(sandbox, build, &["--config", "server.toml"]);
        // The test's server has a free port in place of the usual one, which must be its default.
        let program = build.programs().program("mlcache-server").unwrap();
        let help = outcome(sandbox.command(program).arg("--help")).unwrap();
        assert!(help.contains(&format!("[default: {USUAL_ADDRESS}]")));
        let text = released("proxy.toml").replace(USUAL_ADDRESS, &server.address);
        assert!(text.contains(&server.address));
        fs::write(sandbox.path().join("proxy.toml"), text).unwrap();
        let proxy = Daemon::start(sandbox, build, "proxy", &["--config", "proxy.toml"]);

        let capacity =
            |daemon: &Daemon| daemon.status().map(|status: Status| status.capacity_blocks);
        eventually("the proxy reaches the server", || {
            capacity(&proxy) == capacity(&server)
        });
        let status = proxy.status().unwrap();
        let servers = Vec::from_iter(status.servers.iter().map(|server| &server.address));
        assert_eq!(servers, [&server.address]);
        (status.policy, status.capacity_blocks)
    });
    assert_eq!(new.0, old.0);
    // The bookkeeping for a page may take a few bytes more or less.
    assert!(
        new.1.abs_diff(old.1) <= old.1 / 100,
        "{new:?} against {old:?}"
    );
}
