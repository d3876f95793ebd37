//! The settings of an egress entry.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::destination::RemoteServer;
use super::tls::TlsClient;
use super::token_source::TokenSource;
use crate::key::Key;
use crate::policy::Networks;
use crate::tkey::{ClientCredential, NegotiationSettings};

/// An `[[egress]]` entry.
pub struct EgressConfig {
    pub listen: SocketAddr,
    /// The clients that may use the listener.
    pub from: Networks,
    /// The key under which a client may sign. It gives no rights, since the same client could send unsigned.
    pub local_key: Option<Arc<Key>>,
    pub remote: RemoteServer,
    /// The local address that everything is sent from.
    pub source: Option<IpAddr>,
    pub tls: Option<Arc<TlsClient>>,
    pub key_source: KeySource,
    /// How long a request waits for the remote server.
    pub timeout: Duration,
    /// How long each step of finding the server and a key waits. By default it is shorter, so that the
    /// next address is soon tried.
    pub setup_timeout: Duration,
}

impl EgressConfig {
    /// Whether a session that was made for `other` is good for this entry too.
    pub fn can_reuse_session_of(&self, other: &Self) -> bool {
        self.remote == other.remote
            && self.source == other.source
            && self.tls == other.tls
            && match (&self.key_source, &other.key_source) {
                (KeySource::Fixed(ours), KeySource::Fixed(theirs)) => {
                    ours.name == theirs.name && ours.material == theirs.material
                }
                (KeySource::Negotiated(ours), KeySource::Negotiated(theirs)) => {
                    ours.has_same_credential(theirs)
                }
                (KeySource::Exchanged(ours), KeySource::Exchanged(theirs)) => ours == theirs,
                _ => false,
            }
    }
}

/// Where an egress entry gets the key that it signs with.
pub enum KeySource {
    Fixed(Arc<Key>),
    Negotiated(Box<NegotiationSettings>),
    /// Each key is bought with a workload's token.
    Exchanged(Box<TokenSource>),
}

impl KeySource {
    /// The key from the key files that signs the entry's requests or its negotiations.
    pub fn configured_key(&self) -> Option<&Key> {
        match self {
            Self::Fixed(key) => Some(key),
            Self::Negotiated(settings) => match &**settings {
                NegotiationSettings::Signed(ClientCredential::Tsig(key), _) => Some(key),
                _ => None,
            },
            Self::Exchanged(_) => None,
        }
    }
}
