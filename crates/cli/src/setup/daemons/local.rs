//! A server on this host, and the proxy's way to it.

use std::net::IpAddr;

use mlcache_config::{DEFAULT_SERVER, HostPort, MemoryLimit, Size};

use super::config::ConfigFile;
use super::{Flags, OwnFiles, Socket, disk};

const SERVER_SOCKET: &str = "/run/mlcache/server.sock";

/// Returns the user's own spelling, which is what goes into the file.
pub fn parse_memory(text: &str) -> Result<String, String> {
    text.parse().map(|_: MemoryLimit| text.to_owned())
}

/// Whether the proxy's configuration names this host's server.
pub fn serves(server: &ConfigFile, proxy: &ConfigFile) -> bool {
    let listen = server.get("listen").unwrap_or(DEFAULT_SERVER.to_owned());
    let port = |address: &str| address.rsplit(':').next().map(str::to_owned);
    let is_local = |address: &String| {
        *address == listen
            || *address == server.get("socket").unwrap_or(SERVER_SOCKET.to_owned())
            || *address == SERVER_SOCKET
            || is_loopback(address) && port(address) == port(&listen)
            || address == DEFAULT_SERVER
    };
    let addresses = proxy.list("server");
    addresses.is_empty() || addresses.iter().any(is_local)
}

fn is_loopback(address: &str) -> bool {
    address.parse().is_ok_and(|address: HostPort| {
        let host = address.host();
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

pub fn configure_server(
    flags: &Flags,
    server: &mut ConfigFile,
    files: &mut OwnFiles,
) -> anyhow::Result<()> {
    match (&flags.memory, server.get("memory")) {
        (Some(memory), _) => server.set("memory", memory.as_str())?,
        (None, Some(fixed)) if fixed.parse::<Size>().is_ok() => files.plan.remark(format!(
            "The server keeps its memory = \"{fixed}\". With --memory auto it would follow what the host can spare."
        )),
        (None, _) => {}
    }
    disk::configure(flags, server, files)
}

/// Links the proxy to the server by a socket, so that PostgreSQL can read the server's memory.
///
/// A socket takes no token. So a proxy that has one, or whose server asks for one, stays on TCP, as does a proxy
/// with several servers.
pub fn link(server: &mut ConfigFile, proxy: &mut ConfigFile) -> anyhow::Result<()> {
    let addresses = proxy.list("server");
    let wants_socket = addresses.iter().any(|address| address.starts_with('/'));
    let has_tokens = [&*server, &*proxy].map(|config| config.get("token-file").is_some());
    let has_tls = proxy.get("tls-ca").is_some();
    if !wants_socket && (has_tokens.contains(&true) || has_tls || addresses.len() > 1) {
        return Ok(());
    }
    let socket = server.get("socket").unwrap_or(SERVER_SOCKET.to_owned());
    server.set("socket", socket.as_str())?;
    if addresses.len() <= 1 {
        proxy.set("server", vec![socket])?;
    }
    // With a socket that is open to all users, this would let them all read every page.
    if proxy.get("direct-reads").is_none() && !Socket::of(proxy).is_open_to_all {
        proxy.set("direct-reads", "all")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::Daemon;
    use super::*;

    const RELEASED_SERVER: &str = "memory = \"1GB\"\n";
    const RELEASED_PROXY: &str = "server = [\"127.0.0.1:7432\"]\n";

    /// The two files after linking, or `None` if the proxy uses another host.
    fn linked(server: &str, proxy: &str) -> Option<(String, String)> {
        let mut server = ConfigFile::parse(Daemon::Server, server).unwrap();
        let mut proxy = ConfigFile::parse(Daemon::Proxy, proxy).unwrap();
        serves(&server, &proxy).then(|| {
            link(&mut server, &mut proxy).unwrap();
            (server.text().to_owned(), proxy.text().to_owned())
        })
    }

    #[test]
    fn the_released_files_are_linked_by_a_socket_and_the_packaged_ones_already_are() {
        let (server, proxy) = linked(RELEASED_SERVER, RELEASED_PROXY).unwrap();
        assert_eq!(
            server,
            "memory = \"1GB\"\nsocket = \"/run/mlcache/server.sock\"\n"
        );
        assert_eq!(
            proxy,
            "server = [\"/run/mlcache/server.sock\"]\ndirect-reads = \"all\"\n"
        );
        let [server, proxy] = [Daemon::Server, Daemon::Proxy].map(Daemon::packaged_config);
        assert_eq!(linked(server, proxy), Some((server.into(), proxy.into())));
    }

    #[test]
    fn what_a_user_has_set_keeps_its_meaning() {
        assert_eq!(linked(RELEASED_SERVER, "server = 'cache:7432'"), None);
        for (server, proxy) in [
            ("token-file = 'tokens'", RELEASED_PROXY),
            (RELEASED_SERVER, "server = '127.0.0.1:7432, cache:7432'"),
            ("socket = '/s'", "server = '/s'\ndirect_reads = 'off'"),
            ("socket = '/s'", "server = '/s'\nsocket-mode = 666"),
        ] {
            assert_eq!(linked(server, proxy), Some((server.into(), proxy.into())));
        }
    }
}
