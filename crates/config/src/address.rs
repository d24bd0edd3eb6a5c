//! Network addresses as users write them.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

pub const DEFAULT_SERVER: &str = "127.0.0.1:7432";
pub const DEFAULT_SOCKET: &str = "/run/mlcache/proxy.sock";

/// Well formed, but not yet resolved: a name's addresses may change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort(String);

impl HostPort {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Without an IPv6 address's brackets.
    pub fn host(&self) -> &str {
        let (host, _port) = self.0.rsplit_once(':').unwrap_or_default();
        host.trim_matches(['[', ']'])
    }
}

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host = |host: &str| {
            let is_name = host
                .chars()
                .all(|c| c.is_alphanumeric() || "-._".contains(c));
            !host.is_empty() && (is_name || host.starts_with('[') && host.ends_with(']'))
        };
        match text.trim().rsplit_once(':') {
            Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => {
                Ok(Self(text.trim().to_owned()))
            }
            _ => Err(format!(
                "expected HOST:PORT, such as {DEFAULT_SERVER} or [::1]:7432"
            )),
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Where a proxy finds a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServerAddress {
    Tcp(HostPort),
    /// The Unix socket of a server on the same host.
    Socket(PathBuf),
}

impl FromStr for ServerAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const MAX_PATH_BYTES: usize = 107;
        match text.trim() {
            path if !path.starts_with('/') => (path.parse().map(Self::Tcp))
                .map_err(|why: String| format!("{why}, or the absolute path of a socket")),
            path if path.len() <= MAX_PATH_BYTES => Ok(Self::Socket(path.into())),
            _ => Err(format!(
                "a socket's path may be {MAX_PATH_BYTES} bytes at most"
            )),
        }
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Socket(path) => path.display().fmt(f),
        }
    }
}
