//! The decisions, apart from all I/O: bytes, peer and time in, a [`Verdict`] out.
//!
//! Every transport goes through [`Proxy::admit`], and can forward only through the [`Exchange`]
//! that it returns. Every request ends in exactly one [`Report`].

mod authenticate;
mod authorize;
mod changes;
mod echo;
mod egress;
mod exchange;
mod failure;
mod guard;
mod in_place;
mod negotiate;
mod quota;
mod request;
mod rules;
mod screen;
mod task;
#[cfg(test)]
mod tests;
mod transfer;

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use authorize::Route;
pub use changes::Changes;
pub use egress::{Keying, Lease, Leasing, Outbound, Outlet, Passage, Remote};
pub use exchange::{Exchange, Outputs, Progress};
pub use failure::{Cause, Failure, Fault, Outcome};
use quota::Quotas;
pub use quota::Rates;
use request::Credential;
pub use request::Request;
pub use rules::Rules;
pub use task::Task;

use crate::policy::Operation;
use crate::replay::Guard;
use crate::sync::lock;
use crate::table::Table;
use crate::time::Timestamp;
use crate::tkey;
use crate::wire::{self, Flags, Frames, Head, Header, Message};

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
        let _sweeps_wait = lock(&self.editing);
        let ended = rules.keyring.succeed(&self.rules().keyring, rules.overlap, now);
        self.rules.store(Arc::new(rules));
        self.table.edit(&self.rules().keyring, now).end_roots(ended);
    }

    /// Frees what is no longer valid. It has stopped working by then.
    pub fn sweep(&self, now: Timestamp) {
        let _reloads_wait = lock(&self.editing);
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
        let rules = self.rules.load();
        let in_place = rules.policy.server.authorizes && outbound.is_none();
        let head = Head::read(bytes);
        let mut request = match &head {
            Ok(head) => Request::new(peer, outbound, head, bytes.len()),
            Err(_) => Request::unreadable(peer, outbound, header),
        };
        request.in_place = in_place;
        if in_place && request.would_be_ignored(&rules.policy.server) {
            return request.conclude(Err(Failure::Blackholed));
        }
        let message = match head.and_then(|head| Message::scan_after(head, bytes)) {
            Ok(message) => message,
            Err(error) => return self.unreadable(request, bytes, error, now, replies),
        };
        let case = Case { proxy: self, rules: &rules, message, now, replies };
        match request.outbound {
            Some(_) => case.lend(request),
            None => case.open(request),
        }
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

    fn refuse(self, request: Request, failure: impl Into<Failure>) -> Verdict {
        request.refuse(failure.into(), self.now, self.replies)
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
