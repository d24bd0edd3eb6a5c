//! memcached and Redis with their default settings, on loopback, and the requests that they take.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Context, ensure};
use mlcache_protocol::PAGE_BYTES;
use mlcache_sandbox::{Process, Sandbox, Signal};

use super::load::{self, Dialect};
use crate::bench::pages;

/// Every key has this length, so that a reply's is known.
const KEY_BYTES: usize = 8;

#[derive(Clone, Copy)]
pub enum Peer {
    Memcached,
    Redis,
}

fn key(page: u32) -> [u8; KEY_BYTES] {
    std::array::from_fn(|digit| b'a' + (page >> (4 * digit) & 15) as u8)
}

impl Peer {
    /// Returns its address, once it has this many pages.
    pub fn start(self, sandbox: &Sandbox, stored: u32) -> anyhow::Result<(Process, String)> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let (port, address) = (address.port().to_string(), address.to_string());
        let (program, flags): (&str, &[&str]) = match self {
            Self::Memcached => ("memcached", &["-l", "127.0.0.1", "-p", &port, "-m", "1024"]),
            Self::Redis => (
                "redis-server",
                &["--bind", "127.0.0.1", "--port", &port, "--save", ""],
            ),
        };
        let mut command = sandbox.postgres_command(program);
        command.args(flags);
        let log = sandbox.path().join(format!("{program}.log"));
        let (process, mut stream) = Process::start(command, &log, Signal::SIGKILL, |_| {
            load::connect(&address).ok()
        })
        .with_context(|| {
            format!(
                "this benchmark needs {program}; on Debian: apt-get install memcached redis-server"
            )
        })?;
        for page in 0..stored {
            let key = String::from_utf8_lossy(&key(page)).into_owned();
            let (head, expected) = match self {
                Self::Memcached => (format!("set {key} 0 0 {PAGE_BYTES}\r\n"), "STORED\r\n"),
                Self::Redis => (
                    format!("*3\r\n$3\r\nSET\r\n${KEY_BYTES}\r\n{key}\r\n${PAGE_BYTES}\r\n"),
                    "+OK\r\n",
                ),
            };
            stream.write_all(&[head.as_bytes(), &pages::content(page).0, b"\r\n"].concat())?;
            let mut reply = vec![0; expected.len()];
            stream.read_exact(&mut reply)?;
            ensure!(reply == expected.as_bytes(), "{program} refused a page");
        }
        Ok((process, address))
    }
}

impl Dialect for Peer {
    fn ask(&self, pages: &[u32], out: &mut Vec<u8>) {
        let before: &[u8] = match self {
            Self::Memcached => b" ",
            Self::Redis => b"\r\n$8\r\n",
        };
        match (self, pages) {
            (Self::Memcached, _) => out.extend(b"get"),
            (Self::Redis, [_]) => out.extend(b"*2\r\n$3\r\nGET"),
            (Self::Redis, _) => out.extend(format!("*{}\r\n$4\r\nMGET", pages.len() + 1).bytes()),
        }
        for &page in pages {
            out.extend(before);
            out.extend(key(page));
        }
        out.extend(b"\r\n");
    }

    fn reply_bytes(&self, pages: usize) -> (usize, usize) {
        let (start, each, end) = match (self, pages) {
            (Self::Memcached, _) => (0, "VALUE  0 8192\r\n".len() + KEY_BYTES, "END\r\n".len()),
            (Self::Redis, 1) => (0, "$8192\r\n".len(), 0),
            (Self::Redis, _) => (format!("*{pages}\r\n").len(), "$8192\r\n".len(), 0),
        };
        (start + pages * (each + PAGE_BYTES + 2) + end, 2 + end)
    }
}
