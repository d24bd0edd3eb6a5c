//! A client's way into a server.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use mlcache_config::HostPort;
use mlcache_protocol::{Frame, HEADER_BYTES, Header, InstanceId, Kind, Notice};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::tls;
use crate::token::Token;

#[derive(Clone, PartialEq, clap::Args)]
pub struct CredentialFlags {
    /// A file with the token that the server knows this tenant by
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Send the token to another host even without TLS
    #[arg(long)]
    insecure: bool,
}

/// Flush it after writing.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// The server is there, but the connection is not allowed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejected {
    #[error("the TLS handshake failed: {0}")]
    Tls(String),
    #[error("the token would cross the network in the clear; give --tls-ca, or --insecure")]
    InTheClear,
    #[error("it refused: {0}")]
    ByServer(String),
}

pub struct Dialer {
    pub server: HostPort,
    token: Option<Token>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    is_insecure: bool,
}

impl Dialer {
    pub fn new(server: HostPort, flags: &CredentialFlags) -> anyhow::Result<Self> {
        let token = (flags.token_file.as_ref()).map(|path| {
            Token::read(path).with_context(|| format!("--token-file {}", path.display()))
        });
        let tls = flags.tls_ca.as_ref().map(|path| {
            let connector =
                tls::connector(path).with_context(|| format!("--tls-ca {}", path.display()))?;
            let name = ServerName::try_from(server.host().to_owned());
            anyhow::Ok((
                connector,
                name.with_context(|| format!("--server {server}"))?,
            ))
        });
        Ok(Self {
            token: token.transpose()?,
            tls: tls.transpose()?,
            is_insecure: flags.insecure,
            server,
        })
    }

    pub fn has_credentials(&self) -> bool {
        self.token.is_some() || self.tls.is_some()
    }

    /// Returns once the server has answered, since a frozen one still accepts connections. The caller
    /// bounds the wait.
    pub async fn dial(&self) -> anyhow::Result<Box<dyn Duplex>> {
        self.dial_at(&[]).await
    }

    /// The same, at the first of these addresses that works. Without any, it looks the name up.
    pub async fn dial_at(&self, addresses: &[SocketAddr]) -> anyhow::Result<Box<dyn Duplex>> {
        let plain = match addresses {
            [] => TcpStream::connect(self.server.as_str()).await?,
            known => TcpStream::connect(known).await?,
        };
        plain.set_nodelay(true)?;
        let mut stream: Box<dyn Duplex> = match &self.tls {
            Some((connector, name)) => {
                let secured = connector.connect(name.clone(), tls::buffered(plain)).await;
                Box::new(secured.map_err(|error| match error.kind() {
                    ErrorKind::InvalidData => Rejected::Tls(error.to_string()).into(),
                    _ => anyhow::Error::from(error),
                })?)
            }
            None => {
                let is_local = plain.peer_addr()?.ip().to_canonical().is_loopback();
                ensure!(
                    self.token.is_none() || is_local || self.is_insecure,
                    Rejected::InTheClear
                );
                Box::new(plain)
            }
        };
        greet(&mut stream, self.token.as_ref().map(Token::as_bytes)).await?;
        Ok(stream)
    }
}

/// As [`Dialer::dial`], for the socket of a server on this host. Its permissions stand in for a token.
pub async fn dial_socket(path: &Path) -> anyhow::Result<Box<dyn Duplex>> {
    let mut stream = UnixStream::connect(path).await?;
    greet(&mut stream, None).await?;
    Ok(Box::new(stream))
}

async fn greet(stream: &mut impl Duplex, token: Option<&[u8]>) -> anyhow::Result<()> {
    let greeting = Header {
        kind: token.map_or(Kind::Ping, |_| Kind::Hello),
        request: 0,
        instance: InstanceId::default(),
    };
    let mut frame = Vec::new();
    greeting.write(&mut frame, token.unwrap_or_default());
    stream.write_all(&frame).await?;
    stream.flush().await?;

    let mut head = [0; HEADER_BYTES];
    stream
        .read_exact(&mut head)
        .await
        .context("it closed the connection")?;
    let (header, body_bytes) = Header::decode(&head)?;
    if header.kind == Kind::Fatal {
        let mut body = vec![0; body_bytes];
        stream.read_exact(&mut body).await?;
        let notice: Notice = Frame {
            header,
            body: &body,
        }
        .message()?;
        bail!(Rejected::ByServer(notice.reason));
    }
    ensure!(
        header == greeting.reply(Kind::Pong),
        "it did not answer a greeting with a pong"
    );
    Ok(())
}
