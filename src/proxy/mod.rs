//! The decisions, apart from all I/O: bytes, peer and time in, a [`Verdict`] out.
//!
//! Every transport goes through [`Proxy::admit`], and can forward only through the [`Exchange`]
//! that it returns. Every request ends in exactly one [`Report`].

mod authenticate;
mod authorize;
mod egress;
mod exchange;
mod failure;
mod in_place;
mod loop_detector;
mod negotiate;
mod quota;
mod recursion_filter;
mod replay_check;
mod request;
mod rules;
mod task;
#[cfg(test)]
mod tests;
mod transfer;
mod update_summary;

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use authorize::Route;
pub use egress::{
    AwaitingSession, EgressConfig, EgressListenerState, EgressRequest, EgressSession, KeySource,
    RemoteServer,
};
pub use exchange::{Exchange, ExchangeOutputs, ExchangeProgress};
pub use failure::{Cause, Failure, Outcome, UpstreamError};
use quota::Quotas;
pub use quota::RateLimits;
use request::Authentication;
pub use request::Request;
pub use rules::Rules;
pub use task::Task;
pub use update_summary::UpdateSummary;

use crate::policy::Operation;
use crate::replay::ReplayCache;
use crate::sync::lock;
use crate::table::KeyTable;
use crate::time::Timestamp;
use crate::tkey;
use crate::wire::{self, Flags, Frames, Head, Header, Message};

pub struct Proxy {
    pub table: KeyTable,
    pub replay_cache: ReplayCache,
    pub loop_detector: loop_detector::LoopDetector,
    rules: ArcSwap<Rules>,
    /// A sweep by rules that have been replaced would revoke the keys of the new.
    editing: Mutex<()>,
    quotas: Quotas,
    handshakes: tkey::gss::PendingHandshakes,
    upstream_verifies: AtomicBool,
}

impl Proxy {
    pub fn new(
        rules: Rules,
        table: KeyTable,
        replay_cache: ReplayCache,
        rates: RateLimits,
    ) -> Self {
        Self {
            table,
            replay_cache,
            loop_detector: Default::default(),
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
        let ended = rules.keyring.take_over_from(&self.rules().keyring, rules.overlap, now);
        self.rules.store(Arc::new(rules));
        self.table.edit(&self.rules().keyring, now).end_roots(ended);
    }

    /// Frees what is no longer valid. It has stopped working by then.
    pub fn sweep(&self, now: Timestamp) {
        let _reloads_wait = lock(&self.editing);
        self.table.sweep(&self.rules().keyring, now);
        self.replay_cache.sweep(now);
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
        listener_state: Option<EgressListenerState>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let egress = listener_state.map(EgressRequest::new);
        // Answering a response would let two servers bounce one packet for ever.
        let header = match Header::read(bytes) {
            Ok(header) if !header.flags.has(Flags::QR) => header,
            _ => {
                return Request::unreadable(peer, egress, Header::default())
                    .conclude(Err(Failure::NotARequest));
            }
        };
        let rules = self.rules.load();
        let in_place = rules.policy.server.authorizes && egress.is_none();
        let head = Head::read(bytes);
        let mut request = match &head {
            Ok(head) => Request::new(peer, egress, head, bytes.len()),
            Err(_) => Request::unreadable(peer, egress, header),
        };
        request.in_place = in_place;
        if in_place && request.would_be_ignored(&rules.policy.server) {
            return request.conclude(Err(Failure::Blackholed));
        }
        let message = match head.and_then(|head| Message::scan_after(head, bytes)) {
            Ok(message) => message,
            Err(error) => return self.unreadable(request, bytes, error, now, replies),
        };
        let case = RequestContext { proxy: self, rules: &rules, message, now, replies };
        match request.egress {
            Some(_) => case.handle_egress(request),
            None => case.open(request),
        }
    }
}

/// What each step of a decision works with.
struct RequestContext<'a> {
    proxy: &'a Proxy,
    rules: &'a Rules,
    message: Message<'a>,
    now: Timestamp,
    replies: &'a mut Frames,
}

impl RequestContext<'_> {
    /// Takes a request whose credential is settled.
    fn decide(self, mut request: Request) -> Verdict {
        if let Authentication::Rejected(rejection) = &request.authentication {
            let failure = Failure::Signature(rejection.error.clone());
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Tkey {
            if !self.leaves_to_upstream(&request) {
                return self.negotiate(request);
            }
            request.tkey = None;
        }
        if self.proxy.loop_detector.stops(&self.message) {
            return self.refuse(request, UpstreamError::Loop);
        }
        let route = self.authorize(&request);
        if request.operation == Operation::Update && (route.is_ok() || request.is_verified()) {
            request.changes = Some(UpdateSummary::of(&self.message));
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
