//! TLS 1.3 from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

const MAX_FILE_BYTES: u64 = 4 << 20;

#[expect(
    deprecated,
    reason = "it has no post-quantum key exchange, but needs no large C library"
)]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

fn read(path: &Path) -> anyhow::Result<String> {
    mlcache_config::read_text(path, MAX_FILE_BYTES).map_err(anyhow::Error::msg)
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect();
    let found = found.unwrap_or_default();
    ensure!(!found.is_empty(), "expected certificates in PEM");
    Ok(found)
}

pub fn acceptor(chain: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain = certificates(chain).with_context(|| format!("--tls-cert {}", chain.display()))?;
    let config = read(key).and_then(|text| {
        // The parser's own complaint may quote the file.
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes());
        let key =
            key.map_err(|_| anyhow!("expected a private key in PEM, without a passphrase"))?;
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key);
        config.context("it is not the certificate's key, or one of them is malformed")
    });
    Ok(Arc::new(config.with_context(|| format!("--tls-key {}", key.display()))?).into())
}

pub fn connector(authorities: &Path) -> anyhow::Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(authorities)? {
        roots.add(certificate)?;
    }
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// rustls reads 4kB at a time, which would take three system calls for one page and 65 for a scan's window.
pub fn buffered(stream: TcpStream) -> BufReader<TcpStream> {
    BufReader::with_capacity(32 << 10, stream)
}
