//! TCP and Unix listeners.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, bail};
use mlcache_access::TlsAcceptor;
use nix::unistd::Uid;
use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::info;

use crate::Caller;
use crate::peer::Peer;
use crate::stream::Stream;

const BACKLOG: i32 = 4096;
/// The kernel doubles it, so that the answers for a backend's read-ahead fit.
const UNIX_SEND_BYTES: usize = 200 << 10;
/// After this much silence, the kernel checks that the peer's host still exists.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Permission bits. Whoever can connect can read cached table data.
#[derive(Clone, Copy, Debug, PartialEq)]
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
    Tcp(TcpListener, Option<TlsAcceptor>),
    /// The socket file is removed with the listener.
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// At the first of the addresses that can be bound.
    pub async fn tcp(addresses: &[SocketAddr], tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let listener = TcpListener::bind(addresses).await?;
        info!(address = %listener.local_addr()?, "listening");
        Ok(Self::Tcp(listener, tls))
    }

    pub fn unix(path: &Path, mode: SocketMode) -> anyhow::Result<Self> {
        let context = || format!("--socket {}: cannot listen there", path.display());
        let listener = bind_unix(path, mode).with_context(context)?;
        info!(socket = ?path, "listening");
        Ok(Self::Unix(listener, path.to_owned()))
    }

    pub(crate) async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener, tls) => Ok(Accepted::Tcp(
                listener.accept().await?.0.into_std()?,
                tls.clone(),
            )),
            Self::Unix(listener, _) => {
                let (stream, _) = listener.accept().await?;
                let is_owner =
                    (stream.peer_cred()).is_ok_and(|peer| peer.uid() == Uid::effective().as_raw());
                Ok(Accepted::Unix(
                    stream.into_std()?,
                    Caller::Local { is_owner },
                ))
            }
        }
    }
}

/// It belongs to no thread's event loop until it is opened.
pub(crate) enum Accepted {
    Tcp(TcpStream, Option<TlsAcceptor>),
    Unix(UnixStream, Caller<'static>),
}

impl Accepted {
    pub fn caller(&self) -> Caller<'static> {
        match self {
            Self::Tcp(..) => Caller::Anonymous,
            Self::Unix(_, caller) => *caller,
        }
    }

    pub fn needs_tls(&self) -> bool {
        matches!(self, Self::Tcp(_, Some(_)))
    }

    pub fn without_tls(self) -> Self {
        match self {
            Self::Tcp(stream, _) => Self::Tcp(stream, None),
            unix => unix,
        }
    }

    /// It waits for the peer only under TLS.
    pub async fn open(self) -> io::Result<Stream> {
        match self {
            Self::Tcp(stream, tls) => {
                stream.set_nodelay(true)?;
                SockRef::from(&stream)
                    .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                Stream::over_tcp(tokio::net::TcpStream::from_std(stream)?, tls.as_ref()).await
            }
            Self::Unix(stream, _) => {
                SockRef::from(&stream).set_send_buffer_size(UNIX_SEND_BYTES)?;
                Peer::new(stream.into()).map(Stream::Plain)
            }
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
