//! The server and the proxy, met through their flags and sockets.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mlcache_client::Connection;
use mlcache_policy::ReadMode;
use mlcache_protocol::*;
use mlcache_tests::pages::{page, read, soon, store};
use mlcache_tests::{Tier, eventually};
use nix::sys::signal::Signal;
use zerocopy::IntoBytes;

fn connect_and_store(tier: &Tier, blocks: impl Iterator<Item = u32>) -> Connection {
    let mut connection = Connection::unix(tier.proxy.socket(), InstanceId(1)).unwrap();
    eventually("the server answers", || connection.status(soon()).is_ok());
    store(&mut connection, blocks.map(page));
    connection
}

#[test]
fn one_request_reads_many_pages() {
    for proxy_flags in [&[][..], &["--memory", "1MB"]] {
        let tier = Tier::with_flags(&["--memory", "16MB"], proxy_flags);
        let mut connection = connect_and_store(&tier, (0..64).step_by(3));
        let items = Vec::from_iter(
            (0..64).map(|block| ReadItem::new(page(block).0, ReadMode::Read, false)),
        );
        let request = connection
            .send(Kind::Read, items.as_bytes(), soon())
            .unwrap();
        let body = &connection.receive(request, Kind::Answers, soon()).unwrap();
        let header = request.reply(Kind::Answers);
        for (block, answer) in (0..).zip(Answers::new(Frame { header, body }, 64).unwrap()) {
            assert!(
                answer.page == (block % 3 == 0).then_some(&page(block).1),
                "{block}"
            );
        }
    }
}

#[test]
fn a_bad_frame_closes_its_own_connection_only() {
    let tier = Tier::new("16MB");
    let mut bystander = connect_and_store(&tier, 0..1);
    let frame = |kind: Kind, declared: usize, body: &[u8]| {
        let header = Header {
            kind,
            request: 1,
            instance: InstanceId(2),
        };
        [&header.encode(declared)[..], body].concat()
    };
    let mut newer = frame(Kind::Ping, 0, &[]);
    newer[2] = 9;
    let cases = [
        (
            b"GET / HTTP/1.1\r\nHost: cache\r\n\r\n".to_vec(),
            "not the mlcache protocol",
        ),
        (newer, "version 9 is not supported"),
        (frame(Kind::Store, 1 << 30, &[]), "over its limit"),
        (frame(Kind::Read, 3, b"abc"), "malformed Read"),
        (frame(Kind::Store, 3, b"abc"), "malformed Store"),
        (frame(Kind::Written, 3, b"abc"), "malformed Written"),
        (frame(Kind::Report, 3, b"abc"), "malformed Report"),
        (frame(Kind::Pong, 0, &[]), "not expected"),
    ];
    for daemon in [&tier.proxy, &tier.server] {
        for (bytes, reason) in &cases {
            let (mut stream, mut reply) =
                (UnixStream::connect(daemon.socket()).unwrap(), Vec::new());
            stream
                .set_read_timeout(Some(Duration::from_secs(10)))
                .unwrap();
            stream.write_all(bytes).unwrap();
            stream.read_to_end(&mut reply).unwrap();
            assert!(String::from_utf8_lossy(&reply).contains(reason), "{reason}");
            assert_eq!(read(&mut bystander, 0), Source::Server);
        }
    }
    assert!(!tier.proxy.log().contains("unavailable"));
}

#[test]
fn the_proxy_gives_up_on_a_frozen_server_and_returns_to_it() {
    let mut tier = Tier::new("16MB");
    tier.proxy.stop(Signal::SIGTERM).unwrap();
    tier.proxy = (tier
        .sandbox
        .proxy(tier.server.address(), &["--timeout", "500ms"]))
    .unwrap();
    let mut connection = connect_and_store(&tier, 0..1);
    tier.server.signal(Signal::SIGSTOP).unwrap();
    (0..1000).for_each(|_| assert_eq!(read(&mut connection, 0), Source::Unavailable));
    assert_eq!(
        tier.proxy
            .log()
            .matches("did not answer within 500ms")
            .count(),
        1
    );
    tier.server.signal(Signal::SIGCONT).unwrap();
    eventually("it hits again", || {
        read(&mut connection, 0) == Source::Server
    });
}

#[test]
fn a_daemon_stops_cleanly_and_removes_its_socket() {
    let mut tier = Tier::new("16MB");
    let _open = connect_and_store(&tier, 0..1);
    for daemon in [&mut tier.proxy, &mut tier.server] {
        assert!(daemon.stop(Signal::SIGTERM).unwrap().success());
        assert!(!daemon.socket().exists() && daemon.log().contains("stopped"));
    }
}

#[test]
fn the_exit_code_tells_whether_another_start_could_help() {
    let tier = Tier::new("16MB");
    let assert_exits = |program: &str, flags: &str, code: i32, cause: &str| {
        let mut command = tier.sandbox.command("timeout");
        let program = tier.sandbox.programs.program(program).unwrap();
        let command = command.arg("20").arg(program).args(flags.split(' '));
        let output = command.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{flags}: {said}");
        assert!(said.contains(cause), "{flags}: {said}");
    };
    for (flags, cause) in [
        ("lots", "a number and a unit"),
        ("1kB", "at least one page"),
        ("1MB --disk disk", "go together"),
        ("1MB --disk disk --disk-size 1MB", "or more"),
        ("1MB --overflow http://localhost", "expected redis://"),
        ("1MB --tls-key key", "go together"),
        ("1MB --socket s --socket-tenant nobody", "no such tenant"),
        ("1MB --share a=60%..,b=60%..", "120%"),
        ("1MB --share a=60%.. --policy lru", "needs --policy"),
    ] {
        let flags = format!("--memory {flags} --listen 127.0.0.1:0");
        assert_exits("mlcache-server", &flags, 2, cause);
    }
    let (port, socket) = (tier.server.address(), tier.proxy.socket().display());
    let proxy = |memory: &str| format!("--server {port} --socket {socket} --memory {memory}");
    assert_exits("mlcache-proxy", &proxy("1kB"), 2, "at least one page");

    // Whoever has the socket or the port may yet leave.
    assert_exits("mlcache-proxy", &proxy("1MB"), 1, "--socket");
    let flags = format!("--memory 1MB --listen {port}");
    assert_exits("mlcache-server", &flags, 1, "cannot listen");
}

#[test]
fn a_bad_flag_is_named_with_its_accepted_form() {
    let tier = Tier::new("16MB");
    let (taken_port, taken_socket) = (tier.server.address(), tier.proxy.socket().to_str().unwrap());
    let fails = |program: &str, flags: &[&str], complaints: [&str; 2]| {
        let mut command = tier
            .sandbox
            .command(tier.sandbox.programs.program(program).unwrap());
        let output = command.args(flags).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && complaints.iter().all(|c| message.contains(c)),
            "{message}"
        );
    };
    let server = |flags: &[&str], complaints| fails("mlcache-server", flags, complaints);
    server(&["--memory", "101%"], ["--memory", "such as 25%"]);
    server(&["--memory", "4096"], ["--memory", "such as 512MB"]);
    server(&["--memory", "1kB"], ["--memory", "9kB or more"]);
    server(
        &["--memory", "1MB", "--policy", "belady"],
        ["--policy", "mc2"],
    );
    server(
        &["--memory", "1MB", "--listen", "7432"],
        ["--listen", "HOST:PORT"],
    );
    server(
        &["--memory", "1MB", "--listen", taken_port],
        ["--listen", "in use"],
    );
    server(
        &["--config", "missing.toml"],
        ["missing.toml", "cannot read"],
    );
    let proxy = |flags: &[&str], complaints| {
        fails(
            "mlcache-proxy",
            &[flags, &["--server", taken_port]].concat(),
            complaints,
        )
    };
    proxy(&["--timeout", "5"], ["--timeout", "such as 50ms"]);
    proxy(
        &["--socket", taken_socket],
        ["--socket", "another process is listening"],
    );
    proxy(
        &["--socket", "missing/proxy.sock"],
        ["--socket", "folder must exist"],
    );
}
