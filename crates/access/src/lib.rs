//! Who may use a cache server. Cached pages are table data, so a server that can be reached from
//! other hosts wants a token over TLS. No error or `Debug` output here holds a token.

#![forbid(unsafe_code)]

mod dial;
mod tenants;
mod tls;
mod token;

pub use dial::{CredentialFlags, Dialer, Duplex, Rejected, dial_socket};
pub use tenants::{DEFAULT_TENANT, Tenant, Tenants, TokenHash};
pub use tls::{acceptor, buffered};
pub use token::is_world_readable;
pub use tokio_rustls::TlsAcceptor;
