//! A daemon's configuration file, and its HTTP endpoint.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use mlcache_sandbox::{Daemon, Sandbox, Signal};

use crate::{Tier, eventually};

/// In the sandbox's folder, where daemons start.
pub const CONFIG: [&str; 2] = ["--config", "config.toml"];

pub fn configure(sandbox: &Sandbox, text: &str) {
    fs::write(sandbox.path().join(CONFIG[1]), text).unwrap();
}

impl Tier {
    /// Its server reads this text from a file.
    pub fn configured(text: &str) -> Self {
        let sandbox = Sandbox::new(None).unwrap();
        configure(&sandbox, text);
        let server = sandbox.server(&CONFIG).unwrap();
        let proxy = sandbox
            .proxy(server.address(), &["--timeout", "5s"])
            .unwrap();
        Self {
            proxy,
            server,
            sandbox,
        }
    }
}

/// Returns what the daemon has logged by the time that it is done. An error if the reload failed.
pub fn reload(sandbox: &Sandbox, daemon: &mut Daemon, text: &str) -> Result<String, String> {
    configure(sandbox, text);
    let before = daemon.log().len();
    daemon.signal(Signal::SIGHUP).unwrap();
    let added = || daemon.log()[before..].to_owned();
    eventually("the reload has ended", || {
        added().contains("reloaded") || added().contains("reload failed")
    });
    if added().contains("reloaded") {
        Ok(added())
    } else {
        Err(added())
    }
}

/// The status and the body, from a daemon with `--metrics`.
pub fn http_get(daemon: &Daemon, path: &str) -> (u16, String) {
    let log = daemon.log();
    let (_, after) = log.rsplit_once("serving metrics address=").unwrap();
    let mut stream = TcpStream::connect(after.split_whitespace().next().unwrap()).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (
        head.split(' ').nth(1).unwrap().parse().unwrap(),
        body.to_owned(),
    )
}
