//! Forwards each signed update only once to each zone, by asking the replay cache first.

use std::time::Duration;

use super::Proxy;
use super::context::RequestContext;
use super::exchange::{Exchange, Route};
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::request::Request;
use super::task::{ReplayCheck, Task};
use super::update_target::update_target;
use super::verdict::Verdict;
use crate::key::sig0::Sig0;
use crate::key::tsig::Tsig;
use crate::policy::Operation;
use crate::proxy::replay::{EarlierCopy, Independence, ReplayKey, ReplayStatus, UpdateTarget};
use crate::util::time::Timestamp;
use crate::wire::{Frames, Rcode};

/// Forwards a permitted request, unless it is a copy of an earlier update.
pub(super) fn forward_once(
    context: RequestContext<'_>,
    mut request: Box<Request>,
    route: Route,
) -> Verdict {
    let Some(key) = replay_key(&context, &request) else {
        return Verdict::Forward(Exchange::new(request, route));
    };
    request.details.is_under_session_key = is_under_session_key(&context, &request);
    let target = update_target(&context, &request, &route);
    let mut check = ReplayCheck::new(key, Some(target), request, route);
    // Where there are replicas, one replica alone cannot say that a request is new.
    if !context.proxy.table.is_shared() {
        let status = check.look_up(context.proxy, context.now);
        if !check.must_wait(status, context.proxy) {
            return check.resume(status, context.proxy, context.now, context.replies);
        }
    }
    Verdict::Defer(Task::CheckReplay(check))
}

/// Remembers a request that was refused for the lack of TLS. Whoever has seen it on the wire could send it
/// again over TLS.
pub(super) fn remember_refusal(context: &RequestContext<'_>, request: &Request) {
    let Some(key) = refusal_key(context, request) else { return };
    let cache = &context.proxy.replay_cache;
    let capacity = context.rules.limits.replay_entries;
    if cache.check(key, None, request.party(), capacity, context.now) == ReplayStatus::New {
        cache.record_answer(key, Some(request.header.flags.reply(Rcode::REFUSED)));
    }
}

/// Checks that a transfer over TLS is not a copy of a refused one. Updates meet the replay guard anyway.
pub(super) fn check_not_refused(
    context: &RequestContext<'_>,
    request: &Request,
) -> Result<(), Failure> {
    if request.peer.tls.is_none() || request.operation == Operation::Update {
        return Ok(());
    }
    let refusal =
        refusal_key(context, request).and_then(|key| context.proxy.replay_cache.answer(key));
    refusal.map_or(Ok(()), |flags| Err(Failure::Replayed(flags)))
}

fn refusal_key(context: &RequestContext<'_>, request: &Request) -> Option<ReplayKey> {
    let is_guarded = matches!(request.operation, Operation::Update | Operation::Transfer)
        && context.rules.replay_guard
        && context.rules.offers_tls
        && request.is_verified();
    if is_guarded { signature_key(context, request) } else { None }
}

/// The request's key in the replay cache, if the replay guard applies to the request.
fn replay_key(context: &RequestContext<'_>, request: &Request) -> Option<ReplayKey> {
    // The primary's proxy guards such an update, and knows its true answer at every secondary.
    if request.operation != Operation::Update
        || context.rules.policy.server.is_for_primarys_proxy(request.operation)
    {
        return None;
    }
    if context.rules.replay_guard && is_under_session_key(context, request) {
        let tsig = Tsig::of(&context.message).ok()??;
        let max_fudge = context.rules.window.max_fudge;
        return Some(ReplayKey::of_tsig(&context.message, &tsig, None, max_fudge));
    }
    if !context.rules.replay_guard || !request.is_verified() {
        // A retransmission must not follow a failover to a second server.
        let Peer { address, transport, .. } = request.peer;
        let can_move = transport == Transport::Udp && !context.rules.upstream.servers().is_empty();
        let cache = &context.proxy.replay_cache;
        return can_move
            .then(|| cache.datagram_key(&[address], context.message.as_bytes(), context.now));
    }
    signature_key(context, request)
}

/// Whether `nsupdate -l` has sent the request, under a key whose file the proxy may not read. The
/// proxy cannot sign the answer to a copy, but no reply is lost on loopback, so no client sends one.
fn is_under_session_key(context: &RequestContext<'_>, request: &Request) -> bool {
    let session_key = context.rules.policy.server.unread_session_key.as_ref();
    request.peer.address.ip().to_canonical().is_loopback()
        && request.unverified().is_some_and(|it| it.is_tsig() && Some(it.name()) == session_key)
}

/// The key of a verified request.
fn signature_key(context: &RequestContext<'_>, request: &Request) -> Option<ReplayKey> {
    let message = &context.message;
    let max_fudge = context.rules.window.max_fudge;
    Some(match request.client_tsig_key() {
        key @ Some(_) => ReplayKey::of_tsig(message, &Tsig::of(message).ok()??, key, max_fudge),
        None => ReplayKey::of_sig0(message, &Sig0::of(message).ok()??, max_fudge, context.now),
    })
}

impl ReplayCheck {
    pub(super) fn new(
        key: ReplayKey,
        target: Option<UpdateTarget>,
        request: Box<Request>,
        route: Route,
    ) -> Box<Self> {
        Box::new(Self { key, first_key: key, target, request, route })
    }

    /// How long an earlier copy of the update can be waiting for the server.
    pub fn timeout(&self) -> Duration {
        self.route.destination.timeout
    }

    /// Asks this replica's cache, which enters the update if it is new.
    pub fn look_up(&mut self, proxy: &Proxy, now: Timestamp) -> ReplayStatus {
        let cache = &proxy.replay_cache;
        // The entry of a first copy goes if its server refuses it. A replay to a server or view that
        // has an entry of its own must not take that place.
        if let Some(target) = &self.target
            && self.key == self.first_key
        {
            let own_keys = [Independence::OtherView, Independence::OtherServer]
                .map(|independence| self.first_key.at(target, independence));
            self.key = own_keys.into_iter().find(|&key| cache.contains(key)).unwrap_or(self.key);
        }
        let capacity = proxy.rules.load().limits.replay_entries;
        cache.check(self.key, self.target, self.request.party(), capacity, now)
    }

    /// Whether what becomes of the update depends on an answer that an earlier copy still awaits.
    pub fn must_wait(&self, status: ReplayStatus, proxy: &Proxy) -> bool {
        let ReplayStatus::Seen(earlier) = status else { return false };
        earlier.answer.is_none() && self.key_apart_from(earlier, proxy).is_none()
    }

    /// The key to look up next, if `earlier` is known not to stand for this copy.
    fn key_apart_from(&self, earlier: EarlierCopy, proxy: &Proxy) -> Option<ReplayKey> {
        let target = self.target?;
        let started = proxy.placement.started;
        let independence =
            target.independence_from(&earlier.target?, earlier.answer.is_some(), started)?;
        Some(self.first_key.at(&target, independence)).filter(|&key| key != self.key)
    }

    /// Forwards an update that is new to its zone. A copy gets the first answer if that is true for
    /// it too, and otherwise an error.
    pub fn resume(
        mut self: Box<Self>,
        status: ReplayStatus,
        proxy: &Proxy,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let failure = match status {
            ReplayStatus::New => {
                self.request.details.replay_key = Some(self.key);
                return Verdict::Forward(Exchange::new(self.request, self.route));
            }
            ReplayStatus::Seen(earlier) if let Some(key) = self.key_apart_from(earlier, proxy) => {
                self.key = key;
                return Verdict::Defer(Task::CheckReplay(self));
            }
            ReplayStatus::Seen(earlier) => self.failure_after(earlier),
            ReplayStatus::Full => Failure::Overloaded(
                "the replay guard holds this client's share of limits.replay_entries",
            ),
        };
        self.request.refuse(failure, now, replies)
    }

    fn failure_after(&self, earlier: EarlierCopy) -> Failure {
        let Some(flags) = earlier.answer else { return Failure::ReplayPending };
        let is_true_here = match (self.target, earlier.target) {
            (Some(ours), Some(first)) => ours.is_same_as(&first),
            // A replica that records no target takes all replicas for gates before one server. In
            // place, that replica may well have had a server of its own.
            (Some(ours), None) => !ours.is_in_place || flags.rcode() != Rcode::NOERROR,
            (None, _) => true,
        };
        // The reply has the first answer's flags, even if that was NOERROR.
        if is_true_here { Failure::Replayed(flags) } else { Failure::ReplayedElsewhere }
    }
}
