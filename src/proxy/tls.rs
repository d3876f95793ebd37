//! The TLS settings that requests are sent under. The transports do the handshakes.

use std::sync::Arc;

use rustls_pki_types::ServerName;
use tokio_rustls::rustls::ClientConfig;

/// The ALPN token of DNS over TLS.
pub const DOT: &[u8] = b"dot";

/// How an egress entry secures its connections.
pub struct TlsClient {
    pub config: Arc<ClientConfig>,
    /// The name that the certificate must have, in place of the server's own name or address.
    pub server_name: Option<ServerName<'static>>,
    /// A digest of all that the configuration was made from.
    pub fingerprint: [u8; 20],
}

impl PartialEq for TlsClient {
    fn eq(&self, other: &Self) -> bool {
        (&self.server_name, self.fingerprint) == (&other.server_name, other.fingerprint)
    }
}

/// A server that must prove its name.
#[derive(PartialEq)]
pub struct TlsPeer {
    pub client: Arc<TlsClient>,
    pub name: ServerName<'static>,
}
