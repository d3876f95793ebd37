//! Forwards each signed update only once, by asking the replay cache first.

use std::time::Duration;

use super::Proxy;
use super::context::RequestContext;
use super::exchange::Exchange;
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::request::Request;
use super::route::Route;
use super::task::{ReplayCheck, Task};
use super::verdict::Verdict;
use crate::policy::Operation;
use crate::replay::{ReplayKey, ReplayStatus};
use crate::sig0::Sig0;
use crate::time::Timestamp;
use crate::tsig::Tsig;
use crate::wire::Frames;

impl RequestContext<'_> {
    /// Forwards a permitted request, unless it is a copy of an earlier update.
    pub(super) fn forward_once(self, mut request: Box<Request>, route: Route) -> Verdict {
        let Some(key) = self.replay_key(&request) else {
            return Verdict::Forward(Exchange::new(request, route));
        };
        request.details.is_under_session_key = self.is_under_session_key(&request);
        let check = ReplayCheck { key, request, route };
        // Where there are replicas, one replica alone cannot say that a request is new.
        match (!self.proxy.table.is_shared()).then(|| check.look_up(self.proxy, self.now)) {
            None | Some(ReplayStatus::Pending) => {
                Verdict::Defer(Task::CheckReplay(Box::new(check)))
            }
            Some(status) => check.resume(status, self.now, self.replies),
        }
    }

    /// The request's key in the replay cache, if the replay guard applies to the request.
    fn replay_key(&self, request: &Request) -> Option<ReplayKey> {
        // With a shared store, the primary's proxy would take an update that is entered here for a copy.
        if request.operation != Operation::Update || self.is_for_primarys_proxy(request) {
            return None;
        }
        if self.rules.replay_guard && self.is_under_session_key(request) {
            let (tsig, max_fudge) = (Tsig::of(&self.message).ok()??, self.rules.window.max_fudge);
            return Some(ReplayKey::of_tsig(&self.message, &tsig, None, max_fudge));
        }
        if !self.rules.replay_guard || !request.is_verified() {
            // A retransmission must not follow a failover to a second server.
            let Peer { address, transport, .. } = request.peer;
            let can_move = transport == Transport::Udp && !self.rules.upstream.servers().is_empty();
            let cache = &self.proxy.replay_cache;
            return can_move
                .then(|| cache.datagram_key(&[address], self.message.as_bytes(), self.now));
        }
        self.signature_key(request)
    }

    /// Whether `nsupdate -l` has sent the request, under a key whose file the proxy may not read. The
    /// proxy cannot sign the answer to a copy, but no reply is lost on loopback, so no client sends one.
    fn is_under_session_key(&self, request: &Request) -> bool {
        let session_key = self.rules.policy.server.unread_session_key.as_ref();
        request.peer.address.ip().to_canonical().is_loopback()
            && request.unverified().is_some_and(|it| it.is_tsig() && Some(it.name()) == session_key)
    }

    /// The key of a verified request.
    pub(super) fn signature_key(&self, request: &Request) -> Option<ReplayKey> {
        let (message, max_fudge) = (&self.message, self.rules.window.max_fudge);
        Some(match request.client_tsig_key() {
            key @ Some(_) => ReplayKey::of_tsig(message, &Tsig::of(message).ok()??, key, max_fudge),
            None => ReplayKey::of_sig0(message, &Sig0::of(message).ok()??, max_fudge, self.now),
        })
    }
}

impl ReplayCheck {
    /// How long an earlier copy of the update can be waiting for the server.
    pub fn timeout(&self) -> Duration {
        self.route.destination.timeout
    }

    /// Asks this replica's cache, which enters the update if it is new.
    pub fn look_up(&self, proxy: &Proxy, now: Timestamp) -> ReplayStatus {
        let capacity = proxy.rules.load().limits.replay_entries;
        proxy.replay_cache.check(self.key, self.request.party(), capacity, now)
    }

    /// Forwards a new update. A copy gets the first answer, or an error if there is none yet.
    pub fn resume(self, status: ReplayStatus, now: Timestamp, replies: &mut Frames) -> Verdict {
        let Self { key, mut request, route } = self;
        let failure = match status {
            ReplayStatus::New => {
                request.details.replay_key = Some(key);
                return Verdict::Forward(Exchange::new(request, route));
            }
            // The reply has the first answer's flags, even if that was NOERROR.
            ReplayStatus::Answered(flags) => Failure::Replayed(flags),
            ReplayStatus::Pending => Failure::ReplayPending,
            ReplayStatus::Full => Failure::Overloaded(
                "the replay guard holds this client's share of limits.replay_entries",
            ),
        };
        request.refuse(failure, now, replies)
    }
}
