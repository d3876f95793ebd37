//! The decisions about egress: requests that arrive unsigned from the local server, and leave
//! signed toward one remote server.
//!
//! Start at [`EgressRequest::admit`]. The `egress` module does the I/O: it finds the remote
//! server and negotiates keys.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::destination::{RemoteServer, ServerPath};
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::received::Received;
use super::tls::TlsClient;
use crate::key::Key;
use crate::policy::{Networks, Operation};
use crate::replay::{ReplayCache, ReplayKey};
use crate::time::Timestamp;
use crate::tkey::{ClientCredential, NegotiationSettings};
use crate::tsig::ReplyError;
use crate::wire::{Message, Mode, Name, Rcode, Tkey};

/// An `[[egress]]` entry.
pub struct EgressConfig {
    pub listen: SocketAddr,
    /// The clients that may use the listener.
    pub from: Networks,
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
                _ => false,
            }
    }
}

/// Where an egress entry gets the key that it signs with.
pub enum KeySource {
    Fixed(Arc<Key>),
    Negotiated(Box<NegotiationSettings>),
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
        }
    }
}

/// A key, and the address of the remote server that knows it. A request holds its session until it
/// ends.
pub struct EgressSession {
    pub server: ServerPath,
    pub key: Arc<Key>,
    /// Whether another key can be negotiated if the server forgets this one.
    pub renewable: bool,
    /// Set when the server has answered BADKEY for this key, or has announced its deletion.
    pub rejected: AtomicBool,
}

impl EgressSession {
    pub fn new(server: ServerPath, key: Arc<Key>, renewable: bool) -> Self {
        Self { server, key, renewable, rejected: false.into() }
    }
}

/// What an egress listener knows when a request arrives.
pub struct EgressListenerState {
    pub listen: SocketAddr,
    /// The current session, unless one has yet to be made.
    pub session: Option<Arc<EgressSession>>,
}

/// The state of a request that came to an egress listener.
pub struct EgressRequest {
    pub listen: SocketAddr,
    pub session: Option<Arc<EgressSession>>,
    /// A key that the remote server has deleted, according to its signed reply.
    pub deleted: Option<Name>,
    /// A copy of the request, which may have to be sent again under another key.
    pub(super) bytes: Box<[u8]>,
    /// The key to look up in the replay cache before the request is first sent.
    pub(super) replay_key: Option<ReplayKey>,
    pub(super) timeout: Duration,
    retried: bool,
}

impl EgressRequest {
    pub(super) fn new(EgressListenerState { listen, session }: EgressListenerState) -> Box<Self> {
        let bytes = Box::default();
        Box::new(Self {
            listen,
            session,
            deleted: None,
            bytes,
            replay_key: None,
            timeout: Duration::ZERO,
            retried: false,
        })
    }

    /// The state of a request that has ended, which no longer keeps its session's key in use.
    pub(super) fn without_session(&self) -> Box<Self> {
        Self::new(EgressListenerState { listen: self.listen, session: None })
    }

    /// Checks that the request may be signed under `config`, and keeps what is needed to send it.
    pub(super) fn admit(
        &mut self,
        config: Option<&EgressConfig>,
        request: &Received,
        message: &Message<'_>,
        replay_cache: &ReplayCache,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let refuse = |why| Err(Failure::EgressRefused(why));
        let Some(config) = config else { return refuse("its entry has left the configuration") };
        if !config.from.contains(request.peer.address.ip()) {
            return refuse("egress.from does not list this address");
        }
        if message.signature.is_some() {
            return refuse("the request is signed already");
        }
        // A client could otherwise negotiate a key with the proxy's identity, and keep it after
        // losing access.
        if request.operation == Operation::Tkey {
            return refuse("it lends its key to no TKEY query");
        }
        message.head.check_zone_class()?;

        (self.bytes, self.timeout) = (message.as_bytes().into(), config.timeout);
        // Each copy of a datagram gets a new signature, so only the proxy can recognize the copies.
        if request.operation == Operation::Update && request.peer.transport == Transport::Udp {
            let ends = [self.listen, request.peer.address];
            self.replay_key = Some(replay_cache.datagram_key(&ends, &self.bytes, now));
        }
        Ok(())
    }

    /// Whether to send the request again under a new key after `error`. This is true at most once.
    pub(super) fn take_retry(&mut self, error: UpstreamError) -> bool {
        matches!(error, UpstreamError::Signature(ReplyError::Rejected { error: Rcode::BADKEY, .. }))
            && self.session.as_ref().is_some_and(|session| session.renewable)
            && !std::mem::replace(&mut self.retried, true)
    }

    /// Takes note of a deletion that `reply` announces, and returns whether it has a TKEY record.
    /// The caller must remove that record, or BIND would take the reply as malformed.
    pub(super) fn note_tkey(&mut self, reply: &Message<'_>) -> bool {
        let Some((tkey, _)) = Tkey::of(reply) else { return false };
        self.deleted = (tkey.mode == Mode::DELETE).then_some(tkey.name);
        true
    }
}
