//! The decisions, apart from all I/O: bytes, peer and time in, a [`Verdict`] out.
//!
//! Every transport goes through [`Proxy::admit`], and can forward only through the [`Exchange`]
//! that it returns. Every request ends in exactly one [`Report`].

mod exchange;
mod failure;
mod request;
mod screen;
#[cfg(test)]
mod tests;
mod transfer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;

pub use exchange::{Exchange, Outputs, Progress};
pub use failure::{Cause, Failure, Fault, Outcome};
use request::Credential;
pub use request::Request;

use crate::key::{Key, Keys};
use crate::policy::{Operation, Permit, Policy};
use crate::time::Timestamp;
use crate::tsig::{self, Rejection, RequestError, Tsig, Window};
use crate::wire::{self, Class, Flags, Frames, Head, Header, Message, Opcode, Type};

pub struct Proxy {
    rules: ArcSwap<Rules>,
    upstream_verifies: AtomicBool,
}

impl Proxy {
    pub fn new(rules: Rules) -> Self {
        Self { rules: ArcSwap::from_pointee(rules), upstream_verifies: AtomicBool::new(false) }
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    /// Records whether the upstream rejects a bad TSIG. Passthrough holds only while it does.
    pub fn set_upstream_verifies(&self, verifies: bool) {
        self.upstream_verifies.store(verifies, Ordering::Relaxed);
    }

    /// Decides what becomes of a request. Our own reply, if any, is added to `replies`.
    pub fn admit(&self, bytes: &[u8], peer: Peer, now: Timestamp, replies: &mut Frames) -> Verdict {
        // Answering a response would let two servers bounce one packet for ever.
        let header = match Header::read(bytes) {
            Ok(header) if !header.flags.has(Flags::QR) => header,
            _ => {
                return Request::unreadable(peer, Header::default())
                    .report(Err(Failure::NotARequest))
                    .into();
            }
        };
        let head = match Head::read(bytes) {
            Ok(head) => head,
            Err(error) => {
                return Request::unreadable(peer, header).refuse(error.into(), now, replies).into();
            }
        };
        let mut request = Request::new(peer, &head, bytes.len());
        let rules = self.rules.load();
        let route = Message::scan_after(head, bytes).map_err(Failure::from).and_then(|message| {
            request.credential = authenticate(&rules, &message, now)?;
            request.edns = message.edns();
            self.authorize(&rules, &request, &message)
        });
        match route {
            Ok(route) => Verdict::Forward(Exchange::new(request, route)),
            Err(failure) => request.refuse(failure, now, replies).into(),
        }
    }

    fn authorize(
        &self,
        rules: &Rules,
        request: &Request,
        message: &Message<'_>,
    ) -> Result<Route, Failure> {
        let (policy, operation, client) =
            (&rules.policy, request.operation, request.peer.address.ip());
        if let Credential::Rejected(rejection) = &request.credential {
            return Err(Failure::Signature(rejection.error.clone()));
        }
        check_zone_class(&message.head)?;
        let route = |permit: Permit<'_>, key| Route::new(request, message, permit.recursion, key);
        match &request.credential {
            Credential::Verified(signer) => {
                let permit =
                    policy.permit_signed(&signer.key().identity, operation, message, client)?;
                let key = permit.upstream_key.or(rules.upstream_key.as_ref()).cloned();
                route(permit, key)
            }
            Credential::None | Credential::Rejected(_) => {
                route(policy.permit_unsigned(operation, client)?, None)
            }
            Credential::Foreign(foreign) => {
                // Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
                let listed = operation != Operation::Tkey
                    && policy.passes_through(foreign.name())
                    && Tsig::of(message)?.is_some_and(|tsig| tsig.is_plausible_request());
                // We cannot clear RD without breaking the signature.
                let recurses = operation == Operation::Query && request.header.flags.has(Flags::RD);
                if listed && self.upstream_verifies.load(Ordering::Relaxed) {
                    return route(Permit { recursion: true, upstream_key: None }, None);
                }
                match policy.permit_unsigned(operation, client) {
                    Ok(permit) if permit.recursion || !recurses => route(permit, None),
                    _ if listed => Err(Failure::PassthroughSuspended),
                    _ => Err(foreign.unknown()),
                }
            }
        }
    }
}

fn authenticate(
    rules: &Rules,
    message: &Message<'_>,
    now: Timestamp,
) -> Result<Credential, wire::Error> {
    let Some(record) = message.signature else {
        return Ok(Credential::None);
    };
    let Some(tsig) = Tsig::of(message)? else {
        let signer = record.signer().map_err(|_| wire::Error::BadRecord(Type::SIG))?;
        return Ok(Credential::Foreign(request::Foreign::Sig0(signer)));
    };
    let Some(key) = rules.keys.get(&tsig.names.key) else {
        let rejection = Rejection::unsigned(&tsig, RequestError::UnknownKey);
        return Ok(Credential::Foreign(request::Foreign::Tsig(rejection)));
    };
    Ok(match tsig::verify_request(message, &tsig, key.clone(), rules.window, now) {
        Ok(signer) => Credential::Verified(signer),
        Err(rejection) => Credential::Rejected(rejection),
    })
}

/// In UPDATE, these classes mean "delete". Servers have crashed on a zone that claims one.
fn check_zone_class(head: &Head) -> Result<(), wire::Error> {
    let class = head.question.as_ref().map(|question| question.class);
    match (head.header.flags.opcode(), class) {
        (Opcode::UPDATE | Opcode::NOTIFY, Some(Class::ANY | Class::NONE)) => {
            Err(wire::Error::MetaClass)
        }
        _ => Ok(()),
    }
}

/// All that the configuration says about requests, replaced as a whole.
#[derive(Default)]
pub struct Rules {
    pub keys: Keys,
    pub policy: Policy,
    pub window: Window,
    /// Signs verified requests toward the upstream, unless a grant names another.
    pub upstream_key: Option<Arc<Key>>,
}

impl Rules {
    /// The default upstream key and those of the grants, each once.
    pub fn upstream_keys(&self) -> Vec<Arc<Key>> {
        let granted = self.policy.grants.iter().filter_map(|grant| grant.upstream_key.as_ref());
        let mut keys: Vec<_> = self.upstream_key.iter().chain(granted).cloned().collect();
        keys.sort_by(|a, b| a.name.as_wire().cmp(b.name.as_wire()));
        keys.dedup_by(|a, b| a.name == b.name);
        keys
    }
}

/// How a permitted request travels.
struct Route {
    key: Option<Arc<Key>>,
    /// Keep the client from the upstream's resolver and cache.
    screened: bool,
    /// The header and the length of the body that go upstream.
    header: Header,
    body_len: usize,
    transfer: Option<transfer::Tracker>,
}

impl Route {
    fn new(
        request: &Request,
        message: &Message<'_>,
        recursion: bool,
        key: Option<Arc<Key>>,
    ) -> Result<Self, Failure> {
        let (mut header, body_len) = match request.credential {
            Credential::Verified(_) => (message.unsigned_header(), message.body().len()),
            _ => (message.header(), message.as_bytes().len() - Header::LEN),
        };
        let signature_len = key.as_deref().map_or(0, tsig::request_overhead);
        if Header::LEN + body_len + signature_len > request.peer.transport.max_message() {
            return Err(Failure::RequestTooLarge);
        }
        let screened = request.operation == Operation::Query && !recursion;
        if screened {
            header.flags = header.flags.without(Flags::RD);
        }
        let streams =
            request.operation == Operation::Transfer && request.peer.transport == Transport::Tcp;
        Ok(Self {
            key,
            screened,
            header,
            body_len,
            transfer: streams.then(|| transfer::Tracker::new(message)),
        })
    }
}

pub enum Verdict {
    /// Answered by us, or dropped.
    Done(Box<Report>),
    Forward(Box<Exchange>),
}

impl From<Report> for Verdict {
    fn from(report: Report) -> Self {
        Self::Done(Box::new(report))
    }
}

/// How a request ended.
pub struct Report {
    pub request: Request,
    pub result: Result<(), Failure>,
}

impl Report {
    pub fn outcome(&self) -> Outcome {
        self.result.as_ref().map_or_else(Failure::outcome, |()| Outcome::Forwarded)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    fn max_message(self) -> usize {
        match self {
            Self::Udp => wire::MAX_DATAGRAM,
            Self::Tcp => wire::MAX_MESSAGE,
        }
    }
}
