//! Requests on their way out: taken unsigned, and signed toward one remote server.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::authorize::check_zone_class;
use super::replay_check::ReplayCheck;
use super::{Exchange, Failure, Request, RequestContext, Route, Task, Transport, Verdict};
use crate::key::Key;
use crate::policy::{Networks, Operation};
use crate::replay::ReplayKey;
use crate::time::Timestamp;
use crate::tkey::NegotiationSettings;
use crate::wire::{Frames, Message, Name};

/// An `[[egress]]` entry.
pub struct EgressConfig {
    pub listen: SocketAddr,
    pub from: Networks,
    pub remote: RemoteServer,
    pub key_source: KeySource,
}

impl EgressConfig {
    /// Whether a lease of `other` is good for this entry too.
    pub fn continues(&self, other: &Self) -> bool {
        self.remote == other.remote
            && match (&self.key_source, &other.key_source) {
                (KeySource::Fixed(ours), KeySource::Fixed(theirs)) => {
                    ours.name == theirs.name && ours.material == theirs.material
                }
                (KeySource::Negotiated(ours), KeySource::Negotiated(theirs)) => {
                    ours.is_same_party(theirs)
                }
                _ => false,
            }
    }
}

pub enum KeySource {
    Fixed(Arc<Key>),
    Negotiated(Box<NegotiationSettings>),
}

/// A server, and how to find it.
#[derive(Clone, PartialEq)]
pub enum RemoteServer {
    Address(SocketAddr),
    Host(Name, u16),
    /// Whichever key exchanger of the host answers.
    Kx(Name, u16),
}

impl fmt::Display for RemoteServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Host(host, port) => write!(f, "{host}:{port}"),
            Self::Kx(host, port) => write!(f, "the key exchanger of {host}, port {port}"),
        }
    }
}

/// A key, and the server that knows it. Each request holds its lease until it ends.
pub struct EgressSession {
    pub address: SocketAddr,
    pub key: Arc<Key>,
    /// Whether another can be had, should the server have forgotten this one.
    pub renewable: bool,
    /// The server is said to have.
    pub rejected: AtomicBool,
}

impl EgressSession {
    pub fn new(address: SocketAddr, key: Arc<Key>, renewable: bool) -> Self {
        Self { address, key, renewable, rejected: false.into() }
    }
}

/// What an egress listener knows as a request arrives.
pub struct EgressListenerState {
    pub listen: SocketAddr,
    pub session: Option<Arc<EgressSession>>,
}

/// What we remember of a request that came to an egress listener.
pub struct EgressRequest {
    pub listen: SocketAddr,
    pub session: Option<Arc<EgressSession>>,
    /// A key that the server's signed reply said it has deleted.
    pub deleted: Option<Name>,
    /// The request, which may have to go again under another key.
    pub(super) bytes: Box<[u8]>,
    retried: bool,
    claim: Option<ReplayKey>,
}

impl EgressRequest {
    pub(super) fn new(EgressListenerState { listen, session }: EgressListenerState) -> Box<Self> {
        Box::new(Self {
            listen,
            session,
            deleted: None,
            bytes: Box::default(),
            retried: false,
            claim: None,
        })
    }

    /// Whether the request gets its one more try, now that the server has answered BADKEY.
    pub(super) fn earns_retry(&mut self) -> bool {
        self.session.as_ref().is_some_and(|session| session.renewable)
            && !std::mem::replace(&mut self.retried, true)
    }
}

impl RequestContext<'_> {
    pub(super) fn handle_egress(self, mut request: Request) -> Verdict {
        request.edns = self.message.edns();
        if let Err(failure) = self.screen_outbound(&request) {
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Update {
            request.changes = Some(super::UpdateSummary::of(&self.message));
        }
        // Each copy of a datagram would get a signature of its own, so only we can tell them for one.
        let (peer, bytes) = (request.peer, self.message.as_bytes());
        let guarded = request.operation == Operation::Update && peer.transport == Transport::Udp;
        let session = request.egress.as_mut().and_then(|egress| {
            egress.claim = guarded.then(|| {
                self.proxy.replay_cache.name_datagram(
                    [egress.listen, peer.address],
                    bytes,
                    self.now,
                )
            });
            egress.bytes = bytes.into();
            egress.session.take()
        });
        let waiting = AwaitingSession { request };
        match session {
            Some(session) => waiting.resume(Ok(session), self.now, self.replies),
            None => Verdict::Defer(Task::AwaitSession(Box::new(waiting))),
        }
    }

    fn screen_outbound(&self, request: &Request) -> Result<(), Failure> {
        let egress_config =
            request.egress.as_ref().and_then(|egress| self.rules.egress_config(egress.listen));
        let why = match egress_config {
            None => "its entry has left the configuration",
            Some(egress_config) if !egress_config.from.contains(request.peer.address.ip()) => {
                "egress.from does not list this address"
            }
            Some(_) if self.message.signature.is_some() => "the request is signed already",
            // Or a client could keep a key of our identity after it has lost its access.
            Some(_) if request.operation == Operation::Tkey => "it lends its key to no TKEY query",
            Some(_) => return Ok(check_zone_class(&self.message.head)?),
        };
        Err(Failure::EgressRefused(why))
    }
}

/// A request that waits for a lease.
pub struct AwaitingSession {
    pub(super) request: Request,
}

impl AwaitingSession {
    /// The lease under which the server answered BADKEY, if that is why we wait.
    pub fn take_rejected(&mut self) -> Option<Arc<EgressSession>> {
        self.request.egress.as_mut()?.session.take()
    }

    /// Whether it does no harm if the server has acted on the request already.
    pub fn can_repeat(&self) -> bool {
        self.request.operation.can_repeat()
    }

    pub fn resume(
        self,
        session: Result<Arc<EgressSession>, Failure>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let mut request = self.request;
        match session.and_then(|session| route(&mut request, session)) {
            Ok(route) => match request.egress.as_mut().and_then(|egress| egress.claim.take()) {
                Some(claim) => Verdict::Defer(Task::CheckReplay(Box::new(ReplayCheck {
                    claim,
                    request,
                    route,
                }))),
                None => Verdict::Forward(Exchange::new(request, route)),
            },
            Err(failure) => request.refuse(failure, now, replies),
        }
    }
}

fn route(request: &mut Request, session: Arc<EgressSession>) -> Result<Route, Failure> {
    let bytes = request.egress.as_ref().map_or(&[][..], |egress| &egress.bytes);
    let route = Route::new(request, &Message::scan(bytes)?, true, Some(session.key.clone()))?;
    if let Some(egress) = &mut request.egress {
        egress.session = Some(session);
    }
    Ok(route)
}
