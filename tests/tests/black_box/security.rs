//! Cached pages are table data.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::path::Path;

use mlcache_client::Connection;
use mlcache_protocol::{InstanceId, Source};
use mlcache_sandbox::{Daemon, Sandbox};
use mlcache_tests::pages::{page, read, soon, store};
use mlcache_tests::table::{SCAN, create_table};
use mlcache_tests::{Sql, Tier, eventually, mlcache, outcome};

const SHOP: &str = "secret-of-the-shop";
const BANK: &str = "secret-of-the-bank";
const SECURE: [&str; 6] = [
    "--token-file",
    "tenants",
    "--tls-cert",
    "server.pem",
    "--tls-key",
    "server.key",
];

/// Its folder, in which the daemons start, has the files.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new(None).unwrap();
    let write = |name: &str, text: &str| fs::write(sandbox.path().join(name), text).unwrap();
    for name in ["server", "other"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        write(&format!("{name}.pem"), &made.cert.pem());
        write(&format!("{name}.key"), &made.signing_key.serialize_pem());
    }
    write("tenants", &format!("shop {SHOP}\nbank {BANK} 2MB\n"));
    for (name, token) in [
        ("shop", SHOP),
        ("bank", BANK),
        ("wrong", "secret-of-a-stranger"),
    ] {
        write(name, &format!("{token}\n"));
    }
    sandbox
}

fn secure_server(sandbox: &Sandbox) -> Daemon {
    let flags = [
        "--memory",
        "18MB",
        "--socket-tenant",
        "bank",
        "--log-level",
        "debug",
    ];
    sandbox.server(&[&SECURE[..], &flags].concat()).unwrap()
}

fn status(folder: &Path, server: &str, flags: &[&str]) -> Result<String, String> {
    outcome(
        mlcache(&["status", "--server", server])
            .args(flags)
            .current_dir(folder),
    )
}

/// Every one of these ends before it listens.
#[test]
fn a_server_refuses_to_be_open_to_other_hosts_or_to_start_with_bad_secrets() {
    let sandbox = sandbox();
    let fails = |flags: &[&str], complaint: &str| {
        let mut server = sandbox.command(sandbox.programs.program("mlcache-server").unwrap());
        let error = outcome(server.args(["--memory", "18MB"]).args(flags)).unwrap_err();
        assert!(
            error.contains(complaint) && !error.contains("secret-"),
            "{error}"
        );
    };
    // An address for documentation, which no machine has.
    let far = ["--listen", "192.0.2.1:7432"];
    for partial in [&[][..], &SECURE[..2], &SECURE[2..]] {
        fails(&[&far, partial].concat(), "or else --insecure");
    }
    for enough in [&SECURE[..], &["--insecure"]] {
        fails(&[&far, enough].concat(), "cannot listen there");
    }
    fails(
        &["--tls-cert", "server.pem", "--tls-key", "other.key"],
        "not the certificate's key",
    );
    fails(
        &["--tls-cert", "tenants", "--tls-key", "server.key"],
        "--tls-cert tenants: expected certificates",
    );
    fails(
        &["--token-file", "server.pem"],
        "--token-file server.pem: line 1",
    );
    fails(
        &["--token-file", "tenants", "--socket", "s"],
        "needs --socket-tenant",
    );
}

#[test]
fn only_a_known_token_over_tls_gets_in_and_no_token_is_logged() {
    let sandbox = sandbox();
    let server = secure_server(&sandbox);
    let mut silent = TcpStream::connect(server.address()).unwrap();
    let ask = |flags: &[&str]| status(sandbox.path(), server.address(), flags);
    for (flags, complaint) in [
        (&[][..], "needs TLS"),
        (&["--token-file", "shop"], "needs TLS"),
        (&["--tls-ca", "server.pem"], "needs a token"),
        (
            &["--tls-ca", "server.pem", "--token-file", "wrong"],
            "token is not known",
        ),
        (
            &["--tls-ca", "other.pem", "--token-file", "shop"],
            "invalid peer certificate",
        ),
        (
            &["--tls-ca", "server.pem", "--token-file", "tenants"],
            "one token and nothing else",
        ),
    ] {
        let error = ask(flags).unwrap_err();
        assert!(
            error.contains(complaint) && !error.contains("secret-"),
            "{error}"
        );
    }
    let right = ["--tls-ca", "server.pem", "--token-file", "bank"];
    assert!(ask(&right).unwrap().contains("of 2"));
    let by_another_name = server.address().replace("127.0.0.1", "localhost");
    assert!(
        status(sandbox.path(), &by_another_name, &right)
            .unwrap_err()
            .contains("not valid for name")
    );

    let proxy = sandbox
        .proxy(
            server.address(),
            &["--tls-ca", "server.pem", "--token-file", "wrong"],
        )
        .unwrap();
    eventually("the proxy says why", || {
        proxy.log().contains("the token is not known here")
    });
    silent
        .set_read_timeout(Some(soon().duration_since(std::time::Instant::now())))
        .unwrap();
    assert_eq!(
        silent.read(&mut [0]).unwrap(),
        0,
        "a silent stranger is sent away"
    );
    assert!(!(server.log() + &proxy.log()).contains("secret-"));
}

#[test]
fn a_token_without_tls_is_still_demanded_on_loopback() {
    let sandbox = sandbox();
    let server = sandbox
        .server(&["--memory", "1MB", "--token-file", "shop"])
        .unwrap();
    let ask = |flags: &[&str]| status(sandbox.path(), server.address(), flags);
    assert!(ask(&[]).unwrap_err().contains("needs a token"));
    assert!(ask(&["--token-file", "shop"]).is_ok());
}

#[test]
fn tenants_see_neither_pages_nor_statistics_of_each_other_and_evict_nothing() {
    let sandbox = sandbox();
    let server = secure_server(&sandbox);
    let shop = ["--tls-ca", "server.pem", "--token-file", "shop"];
    let proxy = sandbox
        .proxy(
            server.address(),
            &[&shop[..], &["--timeout", "5s"]].concat(),
        )
        .unwrap();
    let tier = Tier {
        proxy,
        server,
        sandbox,
    };
    let instance = tier.instance(&[("mlcache.verify", "1")]);
    let mut db = instance.connect().unwrap();
    create_table(&mut db, 500);
    eventually("PostgreSQL hits over TLS", || {
        db.int(SCAN) == 500 * 501 / 2 && db.stat_of("t", "server_hits") > 1000
    });

    let [mut shop_side, mut bank_side] = [&tier.proxy, &tier.server]
        .map(|daemon| Connection::unix(daemon.socket(), InstanceId(1)).unwrap());
    store(&mut shop_side, (0..10).map(page));
    let seen = bank_side.status(soon()).unwrap();
    assert!(seen.instances.is_empty() && seen.cached.is_empty() && seen.cached_blocks == 0);
    assert!(!read(&mut bank_side, 0).is_hit());
    store(&mut bank_side, (100..5000).map(page));
    (0..10).for_each(|block| assert_eq!(read(&mut shop_side, block), Source::Server));

    let ask = |flags: &[&str]| status(tier.sandbox.path(), tier.server.address(), flags).unwrap();
    assert!(
        ask(&shop).contains("first")
            && !ask(&["--tls-ca", "server.pem", "--token-file", "bank"]).contains("first")
    );
    assert_eq!(db.stat("mismatches"), 0);
}

#[test]
fn a_page_under_a_digest_that_is_not_its_own_spoils_nothing() {
    for (proxy_flags, source) in [
        (&[][..], Source::Server),
        (&["--memory", "1MB"], Source::Proxy),
    ] {
        let tier = Tier::with_flags(&["--memory", "16MB"], proxy_flags);
        let [mut honest, mut liar] =
            [1, 2].map(|id| Connection::unix(tier.proxy.socket(), InstanceId(id)).unwrap());
        let forgery = || std::iter::once((page(1).0, page(2).1));
        store(&mut liar, forgery());
        assert!(!read(&mut honest, 1).is_hit());
        store(&mut honest, (1..2).map(page));
        store(&mut liar, forgery());
        assert_eq!(read(&mut honest, 1), source);
        assert_eq!(honest.status(soon()).unwrap().rejected_pages, 2);
    }
}
