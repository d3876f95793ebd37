//! The state of a request that arrives from a local client, unsigned or under the entry's `local_key`, and leaves
//! signed toward one remote server.
//!
//! Start at [`EgressRequest`]. The `egress` module does the I/O: it finds the remote server and negotiates
//! keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::decision::EgressClearance;
use super::destination::ServerPath;
use super::failure::UpstreamError;
use super::peer::Transport;
use super::received::Received;
use crate::key::Key;
use crate::key::tsig::ReplyError;
use crate::policy::Operation;
use crate::proxy::replay::{ReplayCache, ReplayKey};
use crate::util::time::Timestamp;
use crate::wire::{Message, Mode, Name, Rcode, Tkey};

/// A key, and the address of the remote server that knows it. A request holds its session until it
/// ends.
pub struct EgressSession {
    pub server: ServerPath,
    pub key: Arc<Key>,
    /// Whether another key can be had if the server forgets this one.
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
    pub(super) clearance: Option<EgressClearance>,
    retried: bool,
}

impl EgressRequest {
    pub(super) fn new(EgressListenerState { listen, session }: EgressListenerState) -> Box<Self> {
        Box::new(Self {
            listen,
            session,
            deleted: None,
            bytes: Box::default(),
            replay_key: None,
            clearance: None,
            retried: false,
        })
    }

    /// The state of a request that has ended, which no longer keeps its session's key in use.
    pub(super) fn without_session(&self) -> Box<Self> {
        Self::new(EgressListenerState { listen: self.listen, session: None })
    }

    /// Keeps what is needed to send a request that has been cleared.
    pub(super) fn keep(
        &mut self,
        clearance: EgressClearance,
        request: &Received,
        message: &Message<'_>,
        replay_cache: &ReplayCache,
        now: Timestamp,
    ) {
        self.bytes = message.as_bytes().into();
        self.clearance = Some(clearance);
        // Each copy of a datagram gets a new signature, so only the proxy can recognize the copies.
        if request.operation == Operation::Update && request.peer.transport == Transport::Udp {
            let ends = [self.listen, request.peer.address];
            self.replay_key = Some(replay_cache.datagram_key(&ends, &self.bytes, now));
        }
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
