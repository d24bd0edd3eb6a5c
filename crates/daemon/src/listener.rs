//! TCP and Unix listeners.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, bail};
use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::info;

use crate::peer::Peer;

const BACKLOG: i32 = 4096;
/// After this much silence, the kernel checks that the peer's host still exists.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Permission bits. Whoever can connect can read cached table data.
#[derive(Clone, Copy, Debug)]
pub struct SocketMode(u32);

impl FromStr for SocketMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bits = u32::from_str_radix(text, 8)
            .ok()
            .filter(|&bits| bits <= 0o777);
        bits.map(Self)
            .ok_or("expected octal permissions, such as 660")
    }
}

pub enum Listener {
    Tcp(TcpListener),
    /// The socket file is removed with the listener.
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub async fn tcp(address: &str) -> anyhow::Result<Self> {
        let bound = TcpListener::bind(address).await;
        let listener = bound.with_context(|| format!("--listen {address}: cannot listen there"))?;
        info!(address = %listener.local_addr()?, "listening");
        Ok(Self::Tcp(listener))
    }

    pub fn unix(path: &Path, mode: SocketMode) -> anyhow::Result<Self> {
        let context = || format!("--socket {}: cannot listen there", path.display());
        let listener = bind_unix(path, mode).with_context(context)?;
        info!(socket = ?path, "listening");
        Ok(Self::Unix(listener, path.to_owned()))
    }

    pub(crate) async fn accept(&self) -> io::Result<Peer> {
        match self {
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                SockRef::from(&stream)
                    .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                Peer::new(stream.into_std()?.into())
            }
            Self::Unix(listener, _) => Peer::new(listener.accept().await?.0.into_std()?.into()),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // If this fails, the next start removes the file.
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_unix(path: &Path, SocketMode(mode): SocketMode) -> anyhow::Result<UnixListener> {
    let address = SockAddr::unix(path).context("a socket's path may be 107 bytes at most")?;
    let new_socket = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            bail!("the path exists and is not a socket");
        }
        match new_socket()?.connect(&address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => bail!("another process is listening on it"),
        }
    }
    let socket = new_socket()?;
    socket
        .bind(&address)
        .context("its folder must exist and be writable")?;
    // Nobody can connect until `listen`.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    socket.listen(BACKLOG)?;
    Ok(UnixListener::from_std(socket.into())?)
}
