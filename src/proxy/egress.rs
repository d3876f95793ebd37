//! Requests on their way out: taken unsigned, and signed toward one remote server.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::authorize::check_zone_class;
use super::guard::Claiming;
use super::{Case, Exchange, Failure, Request, Route, Task, Transport, Verdict};
use crate::key::Key;
use crate::policy::{Networks, Operation};
use crate::replay::Claim;
use crate::time::Timestamp;
use crate::tkey::Bootstrap;
use crate::wire::{Frames, Message, Name};

/// An `[[egress]]` entry.
pub struct Outlet {
    pub listen: SocketAddr,
    pub from: Networks,
    pub remote: Remote,
    pub keying: Keying,
}

impl Outlet {
    /// Whether a lease of `other` is good for this entry too.
    pub fn continues(&self, other: &Self) -> bool {
        self.remote == other.remote
            && match (&self.keying, &other.keying) {
                (Keying::Fixed(ours), Keying::Fixed(theirs)) => {
                    ours.name == theirs.name && ours.material == theirs.material
                }
                (Keying::Negotiated(ours), Keying::Negotiated(theirs)) => {
                    ours.is_same_party(theirs)
                }
                _ => false,
            }
    }
}

pub enum Keying {
    Fixed(Arc<Key>),
    Negotiated(Box<Bootstrap>),
}

/// A server, and how to find it.
#[derive(Clone, PartialEq)]
pub enum Remote {
    Address(SocketAddr),
    Host(Name, u16),
    /// Whichever key exchanger of the host answers.
    Kx(Name, u16),
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Host(host, port) => write!(f, "{host}:{port}"),
            Self::Kx(host, port) => write!(f, "the key exchanger of {host}, port {port}"),
        }
    }
}

/// A key, and the server that knows it. Each request holds its lease until it ends.
pub struct Lease {
    pub address: SocketAddr,
    pub key: Arc<Key>,
    /// Whether another can be had, should the server have forgotten this one.
    pub renewable: bool,
    /// The server is said to have.
    pub rejected: AtomicBool,
}

impl Lease {
    pub fn new(address: SocketAddr, key: Arc<Key>, renewable: bool) -> Self {
        Self { address, key, renewable, rejected: false.into() }
    }
}

/// What an egress listener knows as a request arrives.
pub struct Passage {
    pub listen: SocketAddr,
    pub lease: Option<Arc<Lease>>,
}

/// What we remember of a request that came to an egress listener.
pub struct Outbound {
    pub listen: SocketAddr,
    pub lease: Option<Arc<Lease>>,
    /// A key that the server's signed reply said it has deleted.
    pub deleted: Option<Name>,
    /// The request, which may have to go again under another key.
    pub(super) bytes: Box<[u8]>,
    retried: bool,
    claim: Option<Claim>,
}

impl Outbound {
    pub(super) fn new(Passage { listen, lease }: Passage) -> Box<Self> {
        Box::new(Self {
            listen,
            lease,
            deleted: None,
            bytes: Box::default(),
            retried: false,
            claim: None,
        })
    }

    /// Whether the request gets its one more try, now that the server has answered BADKEY.
    pub(super) fn earns_retry(&mut self) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.renewable)
            && !std::mem::replace(&mut self.retried, true)
    }
}

impl Case<'_> {
    pub(super) fn lend(self, mut request: Request) -> Verdict {
        request.edns = self.message.edns();
        if let Err(failure) = self.screen_outbound(&request) {
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Update {
            request.changes = Some(super::Changes::of(&self.message));
        }
        // Each copy of a datagram would get a signature of its own, so only we can tell them for one.
        let (peer, bytes) = (request.peer, self.message.as_bytes());
        let guarded = request.operation == Operation::Update && peer.transport == Transport::Udp;
        let lease = request.outbound.as_mut().and_then(|outbound| {
            outbound.claim = guarded.then(|| {
                self.proxy.guard.name_datagram([outbound.listen, peer.address], bytes, self.now)
            });
            outbound.bytes = bytes.into();
            outbound.lease.take()
        });
        let leasing = Leasing { request };
        match lease {
            Some(lease) => leasing.resume(Ok(lease), self.now, self.replies),
            None => Verdict::Defer(Task::Lease(Box::new(leasing))),
        }
    }

    fn screen_outbound(&self, request: &Request) -> Result<(), Failure> {
        let outlet =
            request.outbound.as_ref().and_then(|outbound| self.rules.outlet(outbound.listen));
        let why = match outlet {
            None => "its entry has left the configuration",
            Some(outlet) if !outlet.from.contains(request.peer.address.ip()) => {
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
pub struct Leasing {
    pub(super) request: Request,
}

impl Leasing {
    /// The lease under which the server answered BADKEY, if that is why we wait.
    pub fn take_rejected(&mut self) -> Option<Arc<Lease>> {
        self.request.outbound.as_mut()?.lease.take()
    }

    /// Whether it does no harm if the server has acted on the request already.
    pub fn can_repeat(&self) -> bool {
        self.request.operation.can_repeat()
    }

    pub fn resume(
        self,
        lease: Result<Arc<Lease>, Failure>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let mut request = self.request;
        match lease.and_then(|lease| route(&mut request, lease)) {
            Ok(route) => match request.outbound.as_mut().and_then(|outbound| outbound.claim.take())
            {
                Some(claim) => {
                    Verdict::Defer(Task::Claim(Box::new(Claiming { claim, request, route })))
                }
                None => Verdict::Forward(Exchange::new(request, route)),
            },
            Err(failure) => request.refuse(failure, now, replies),
        }
    }
}

fn route(request: &mut Request, lease: Arc<Lease>) -> Result<Route, Failure> {
    let bytes = request.outbound.as_ref().map_or(&[][..], |outbound| &outbound.bytes);
    let route = Route::new(request, &Message::scan(bytes)?, true, Some(lease.key.clone()))?;
    if let Some(outbound) = &mut request.outbound {
        outbound.lease = Some(lease);
    }
    Ok(route)
}
