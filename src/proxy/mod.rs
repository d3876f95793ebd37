//! The decisions, apart from all I/O: bytes, peer and time in, a [`Verdict`] out.
//!
//! Every transport goes through [`Proxy::admit`], and can forward only through the [`Exchange`]
//! that it returns. Every request ends in exactly one [`Report`].

mod authenticate;
mod changes;
mod echo;
mod egress;
mod exchange;
mod failure;
mod guard;
mod negotiate;
mod quota;
mod request;
mod screen;
mod task;
#[cfg(test)]
mod tests;
mod transfer;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;

pub use changes::Changes;
pub use egress::{Keying, Lease, Leasing, Outbound, Outlet, Passage, Remote};
pub use exchange::{Exchange, Outputs, Progress};
pub use failure::{Cause, Failure, Fault, Outcome};
use quota::Quotas;
pub use quota::Rates;
use request::Credential;
pub use request::Request;
pub use task::Task;

use crate::key::{Holder, Key, Material, PrivateKey};
use crate::policy::{Operation, Policy};
use crate::replay::Guard;
use crate::table::{Keyring, Table};
use crate::time::Timestamp;
use crate::tkey;
use crate::tsig::{self, Tsig, Window};
use crate::wire::{self, Class, Flags, Frames, Head, Header, Message, Opcode};

pub struct Proxy {
    pub table: Table,
    pub guard: Guard,
    pub echo: echo::Echo,
    rules: ArcSwap<Rules>,
    /// A sweep by rules that have been replaced would revoke the keys of the new.
    editing: Mutex<()>,
    quotas: Quotas,
    handshakes: tkey::gss::Handshakes,
    upstream_verifies: AtomicBool,
}

impl Proxy {
    pub fn new(rules: Rules, table: Table, guard: Guard, rates: Rates) -> Self {
        Self {
            table,
            guard,
            echo: Default::default(),
            rules: ArcSwap::from_pointee(rules),
            editing: Mutex::default(),
            quotas: Quotas::new(rates),
            handshakes: Default::default(),
            upstream_verifies: AtomicBool::new(false),
        }
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    /// Puts `rules` in force in one step. Requests that are under way finish by the old.
    pub fn replace_rules(&self, mut rules: Rules, now: Timestamp) {
        let _sweeps_wait = self.editing();
        let ended = rules.keyring.succeed(&self.rules().keyring, rules.overlap, now);
        self.rules.store(Arc::new(rules));
        self.table.edit(&self.rules().keyring, now).end_roots(ended);
    }

    /// Frees what is no longer valid. It has stopped working by then.
    pub fn sweep(&self, now: Timestamp) {
        let _reloads_wait = self.editing();
        self.table.sweep(&self.rules().keyring, now);
        self.guard.sweep(now);
    }

    /// Records whether the upstream rejects a bad TSIG. Passthrough holds only while it does.
    pub fn set_upstream_verifies(&self, verifies: bool) {
        self.upstream_verifies.store(verifies, Ordering::Relaxed);
    }

    /// Decides what becomes of a request, which comes with a `passage` if it is on its way out.
    /// Our own reply, if any, is added to `replies`.
    pub fn admit(
        &self,
        bytes: &[u8],
        peer: Peer,
        passage: Option<Passage>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let outbound = passage.map(Outbound::new);
        // Answering a response would let two servers bounce one packet for ever.
        let header = match Header::read(bytes) {
            Ok(header) if !header.flags.has(Flags::QR) => header,
            _ => {
                return Request::unreadable(peer, outbound, Header::default())
                    .conclude(Err(Failure::NotARequest));
            }
        };
        let head = match Head::read(bytes) {
            Ok(head) => head,
            Err(error) => {
                return Request::unreadable(peer, outbound, header).refuse(
                    error.into(),
                    now,
                    replies,
                );
            }
        };
        let request = Request::new(peer, outbound, &head, bytes.len());
        let message = match Message::scan_after(head, bytes) {
            Ok(message) => message,
            Err(error) => return request.refuse(error.into(), now, replies),
        };
        let case = Case { proxy: self, rules: &self.rules.load(), message, now, replies };
        match request.outbound {
            Some(_) => case.lend(request),
            None => case.open(request),
        }
    }

    fn editing(&self) -> MutexGuard<'_, ()> {
        self.editing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What each step of a decision works with.
struct Case<'a> {
    proxy: &'a Proxy,
    rules: &'a Rules,
    message: Message<'a>,
    now: Timestamp,
    replies: &'a mut Frames,
}

impl Case<'_> {
    /// Takes a request whose credential is settled.
    fn decide(self, mut request: Request) -> Verdict {
        if let Credential::Rejected(rejection) = &request.credential {
            let failure = Failure::Signature(rejection.error.clone());
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Tkey {
            if !self.leaves_to_upstream(&request) {
                return self.negotiate(request);
            }
            request.tkey = None;
        }
        if self.proxy.echo.stops(&self.message) {
            return self.refuse(request, Fault::Loop);
        }
        let route = self.authorize(&request);
        if request.operation == Operation::Update && (route.is_ok() || request.is_verified()) {
            request.changes = Some(Changes::of(&self.message));
        }
        match route {
            Ok(route) => {
                self.announce_deletion(&mut request);
                self.forward_once(request, route)
            }
            Err(failure) => self.refuse(request, failure),
        }
    }

    fn authorize(&self, request: &Request) -> Result<Route, Failure> {
        let Self { rules, message, .. } = self;
        let (policy, operation, client) =
            (&rules.policy, request.operation, request.peer.address.ip());
        check_zone_class(&message.head)?;
        if let Some(holder) = request.holder() {
            let (recursion, key) = self.permit(holder, operation, client)?;
            return Route::new(request, message, recursion, key);
        }
        let route = |recursion| Route::new(request, message, recursion, None);
        let Some(foreign) = request.foreign() else {
            if operation == Operation::Tkey {
                return route(true);
            }
            return route(policy.permit_unsigned(operation, client)?.recursion);
        };
        // Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
        let listed = Tsig::of(message)?.is_some_and(|tsig| {
            let gss = policy.gss_passthrough && Material::is_gss_name(&tsig.names.algorithm);
            (gss || policy.passes_through(foreign.name())) && tsig.is_plausible_request()
        });
        // We cannot clear RD without breaking the signature.
        let recurses = operation == Operation::Query && request.header.flags.has(Flags::RD);
        if listed && self.proxy.upstream_verifies.load(Ordering::Relaxed) {
            return route(true);
        }
        match policy.permit_unsigned(operation, client) {
            Ok(permit) if permit.recursion || !recurses => route(permit.recursion),
            _ if listed => Err(Failure::PassthroughSuspended),
            _ => Err(foreign.unknown()),
        }
    }

    /// Whether the holder may recurse, and the key that its request goes upstream under.
    fn permit(
        &self,
        holder: &Holder,
        operation: Operation,
        client: IpAddr,
    ) -> Result<(bool, Option<Arc<Key>>), Failure> {
        let Rules { policy, keyring, upstream_key, .. } = self.rules;
        let issuer = self.proxy.table.issuer_of(holder);
        let own = issuer.as_ref().map_or(&[][..], |issuer| issuer.grants());
        let permit = policy.permit_signed(holder, own, operation, &self.message, client)?;
        let key = match permit.upstream_key {
            // The default key may well be allowed more, so it never stands in.
            Some(name) => {
                Some(keyring.key(name).ok_or_else(|| Failure::UpstreamKeyGone(name.clone()))?)
            }
            None => upstream_key.as_ref(),
        };
        Ok((permit.recursion, key.cloned()))
    }

    fn refuse(self, request: Request, failure: impl Into<Failure>) -> Verdict {
        request.refuse(failure.into(), self.now, self.replies)
    }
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
    pub keyring: Keyring,
    pub policy: Policy,
    /// How long a secret still works once its file has another.
    pub overlap: Duration,
    pub window: Window,
    pub replay_guard: bool,
    /// Signs verified requests toward the upstream, unless a grant names another.
    pub upstream_key: Option<Arc<Key>>,
    /// Signs our replies to SIG(0) requests.
    pub server_key: Option<Arc<PrivateKey>>,
    pub tkey: tkey::Settings,
    pub outlets: Vec<Arc<Outlet>>,
}

impl Rules {
    pub fn outlet(&self, listen: SocketAddr) -> Option<&Arc<Outlet>> {
        self.outlets.iter().find(|outlet| outlet.listen == listen)
    }

    /// The default upstream key and those of the grants, each once.
    pub fn upstream_keys(&self) -> Vec<Arc<Key>> {
        let granted = self
            .policy
            .grants
            .iter()
            .filter_map(|grant| self.keyring.key(grant.upstream_key.as_ref()?));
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
        let (mut header, body_len) = match request.is_verified() || key.is_some() {
            true => (message.unsigned_header(), message.body().len()),
            false => (message.header(), message.as_bytes().len() - Header::LEN),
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
    /// Not without work that would hold up other requests.
    Defer(Task),
}

/// How a request ended.
pub struct Report {
    pub request: Request,
    pub result: Result<(), Failure>,
}

impl Report {
    pub fn outcome(&self) -> Outcome {
        match &self.result {
            Ok(()) if self.request.tkey.is_some() => Outcome::Answered,
            Ok(()) => Outcome::Forwarded,
            Err(failure) => failure.outcome(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub transport: Transport,
}

/// An IPv4 client of a dual-stack socket prints as IPv4.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.address.ip().to_canonical(), self.address.port()).fmt(f)
    }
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
