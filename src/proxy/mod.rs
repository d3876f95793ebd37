//! The core: every decision about a request, with no I/O. Bytes, a peer and the time go in, and a
//! [`Verdict`] comes out.
//!
//! Start at [`Proxy::admit`]. Every transport calls it, and can forward only through the
//! [`Exchange`] that it returns. Every request ends in exactly one [`Report`].
//!
//! Who may do what is all in [`decide`].

// The steps of a request, in their order.
mod admit;

mod authenticate;

mod sender;

mod decision;

mod dispatch;

mod negotiate;
mod replay_check;
mod update_target;

mod exchange;

// How a step ends, and how a request goes on after slow work.
mod context;
mod resume;
mod task;
mod verdict;

// The parts of a request.
mod authentication;
mod cause;
mod destination;
mod egress;
mod failure;
mod key_use;
mod peer;
mod received;
mod report;
mod request;
mod responder;
mod update_summary;

// The state that requests share.
mod egress_config;
mod loop_detector;
mod quota;
pub mod replay;
mod rules;
mod tls;
mod token_source;

// Keys for workloads, which ask over HTTP.
mod token_exchange;

// Explaining a request that nobody has sent.
mod explain;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};

pub use self::cause::Cause;
pub use self::decision::{Decision, Facts, Form, decide};
pub use self::destination::{HostPort, RemoteServer, ServerPath, UpstreamChoice};
pub use self::egress::{EgressListenerState, EgressSession};
pub use self::egress_config::{EgressConfig, KeySource};
pub use self::exchange::{EmptyUpdate, Exchange, ExchangeOutputs, ExchangeProgress};
pub use self::explain::{
    AccessExplanation, AccessQuestion, ExplainedOutcome, RequestKind, TableKnowledge,
};
pub use self::failure::{Failure, Outcome, UpstreamError};
pub use self::loop_detector::LoopDetector;
pub use self::peer::{Peer, TlsUse, Transport};
pub use self::quota::RateLimits;
use self::quota::{CostlyWork, Quotas};
pub use self::report::Report;
pub use self::request::Request;
pub use self::rules::{CoreLimits, Rules};
pub use self::sender::{Sender, VerifiedSender};
pub use self::task::{AwaitingSession, Computation, ReplayCheck, Task};
pub use self::tls::{DOT, TlsClient, TlsPeer};
pub use self::token_exchange::TokenRequest;
pub use self::token_source::{SidePortUrl, TokenSource};
pub use self::update_summary::SummaryPart;
pub use self::update_target::Placement;
pub use self::verdict::Verdict;
use crate::key::RemovalReason;
use crate::key::table::{KeyEntry, KeyTable, StoreKind, TableChange};
use crate::proxy::replay::ReplayCache;
use crate::tkey;
use crate::usage::PendingUsage;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Name, ProxyHeaderError};

/// The state that all requests share: the rules, the keys, the replay cache and the quotas.
pub struct Proxy {
    pub table: KeyTable,
    pub replay_cache: ReplayCache,
    pub usage: PendingUsage,
    pub loop_detector: Arc<LoopDetector>,
    pub placement: Placement,
    rules: ArcSwap<Rules>,
    /// Keeps sweeps and reloads apart. A sweep under replaced rules would revoke the keys that
    /// descend from the new rules.
    editing: Mutex<()>,
    quotas: Quotas,
    handshakes: tkey::gss::PendingHandshakes,
    /// The server that a probe has shown to reject a bad TSIG.
    verifying_server: ArcSwapOption<VerifyingServer>,
}

impl Proxy {
    pub fn new(rules: Rules, store_kind: StoreKind) -> Self {
        Self {
            table: KeyTable::new(rules.limits.table, store_kind),
            replay_cache: ReplayCache::default(),
            usage: PendingUsage::default(),
            loop_detector: Arc::default(),
            placement: Placement::default(),
            rules: ArcSwap::from_pointee(rules),
            editing: Mutex::default(),
            quotas: Quotas::default(),
            handshakes: Default::default(),
            verifying_server: ArcSwapOption::empty(),
        }
    }

    /// Decides what becomes of the request in `bytes`. `egress` is present if it came to an egress
    /// listener. The proxy's own reply, if any, is added to `replies`.
    pub fn admit(
        &self,
        bytes: &[u8],
        peer: Peer,
        egress: Option<EgressListenerState>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        admit::admit(self, bytes, peer, egress, now, replies)
    }

    /// Adds a request that has ended to the use of its keys.
    pub fn count_uses(&self, report: &Report) {
        key_use::count_uses(report, self);
    }

    /// Says what would become of a request that has passed [`AccessQuestion::check`].
    pub fn explain(
        &self,
        question: AccessQuestion,
        table: TableKnowledge,
        now: Timestamp,
    ) -> AccessExplanation {
        explain::explain(self, question, table, now)
    }

    /// Checks that `sender` is one of the load balancers that may name their clients.
    pub fn check_balancer(&self, sender: Peer) -> Result<(), ProxyHeaderError> {
        let is_listed = self.rules.load().balancers.contains(sender.address.ip());
        is_listed.then_some(()).ok_or(ProxyHeaderError::Untrusted)
    }

    /// Counts a TLS handshake toward `limits.handshake_rate`, or refuses it.
    pub fn admit_handshake(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        self.quotas.take(CostlyWork::Handshake, peer.party(), self.rules.load().limits.rates, now)
    }

    /// Counts the check of a workload's token toward `limits.signature_rate`, or refuses it.
    pub fn admit_workload_token(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let work = CostlyWork::Signature(peer.transport);
        self.quotas.take(work, peer.party(), self.rules.load().limits.rates, now)
    }

    /// Makes the key that a verified token buys. The caller commits the change before it hands the key out.
    pub fn key_for_token(
        &self,
        request: &TokenRequest,
        now: Timestamp,
    ) -> Result<(Arc<KeyEntry>, TableChange), Failure> {
        token_exchange::key_for_token(self, request, now)
    }

    /// Charges the sender of a GSS token for the CPU time that it took.
    pub fn charge_token(&self, sender: Peer, cpu_time: Duration, now: Timestamp) {
        self.quotas.charge_token(sender, cpu_time, self.rules.load().limits.rates, now);
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    /// Puts `rules` in force in one step. A request that has been forwarded keeps its route. One that
    /// is deferred resumes under the new rules, without repeating the checks that it has passed.
    pub fn replace_rules(&self, mut rules: Rules, now: Timestamp) {
        let _sweeps_wait = lock(&self.editing);
        let ended = rules.keyring.carry_over_from(&self.rules().keyring, rules.overlap, now);
        let earlier = self.rules();
        let new_keys = rules.keyring.owners().filter(|(name, _)| !earlier.keyring.has_name(name));
        new_keys.for_each(|(_, owner)| self.usage.note_added(&owner.identity, now));
        self.table.set_limits(rules.limits.table);
        rules.version = self.rules().version.wrapping_add(1);
        self.rules.store(Arc::new(rules));
        self.table.edit(&self.rules().keyring, now).invalidate_roots(ended);
    }

    /// Frees expired keys, replay entries and handshakes. They have stopped working already.
    pub fn sweep(&self, now: Timestamp) {
        let _reloads_wait = lock(&self.editing);
        self.table.sweep(&self.rules().keyring, now);
        self.replay_cache.sweep(now);
        self.handshakes.sweep();
    }

    /// Records whether the upstream at `address` rejects a bad TSIG. Passthrough holds only while it
    /// does, and only toward it. With interception there is no address.
    pub fn set_upstream_verifies(&self, address: Option<SocketAddr>, verifies: bool) {
        self.verifying_server.store(verifies.then(|| Arc::new(VerifyingServer(address))));
    }

    /// The key of this name in the key table, unless the name is one of the server's own. An error says why the
    /// key was removed, if it ever was there.
    pub fn find_in_table(
        &self,
        name: &Name,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Arc<KeyEntry>, Option<RemovalReason>> {
        if rules.policy.server.server_only_keys.contains(name) {
            return Err(None);
        }
        self.table.find(name, &rules.keyring, now)
    }

    /// Whether the server that `rules` now send requests to has been seen to reject a bad TSIG.
    fn is_known_to_verify(&self, rules: &Rules) -> bool {
        let address = rules.upstream.address();
        self.verifying_server.load().as_ref().is_some_and(|server| server.0 == address)
    }
}

/// The address of a server that rejects a bad TSIG. With interception there is none.
struct VerifyingServer(Option<SocketAddr>);
