//! Requests that only TLS would have let through. Start at [`RequestContext::blame_plain_text`].

use super::context::RequestContext;
use super::failure::Failure;
use super::request::Request;
use crate::policy::{Denial, Operation};
use crate::replay::{ReplayKey, ReplayStatus};
use crate::wire::Rcode;

impl RequestContext<'_> {
    /// Names the lack of TLS as the cause of `failure`, if it is. The replay guard then remembers the
    /// refusal, since whoever has seen the request on the wire could send it again over TLS.
    pub(super) fn blame_plain_text(&self, request: &mut Request, failure: Failure) -> Failure {
        if !self.lacks_only_tls(request, &failure) {
            return failure;
        }
        if let Some(key) = self.refusal_key(request) {
            let (cache, capacity) = (&self.proxy.replay_cache, self.rules.limits.replay_entries);
            if cache.check(key, None, request.party(), capacity, self.now) == ReplayStatus::New {
                cache
                    .record_answer(key, Some(self.message.head.header.flags.reply(Rcode::REFUSED)));
            }
        }
        Denial::Plaintext(request.operation).into()
    }

    /// Whether a request that met `failure` would have been allowed over TLS.
    pub(super) fn lacks_only_tls(&self, request: &mut Request, failure: &Failure) -> bool {
        let could_use_tls = request.peer.tls.is_none() && self.rules.offers_tls;
        could_use_tls
            && matches!(failure, Failure::Denied(_))
            && request.as_if_over_tls(|request| self.authorize(request)).is_ok()
    }

    /// Checks that a transfer over TLS is not a copy of a refused one. Updates meet the replay guard anyway.
    pub(super) fn check_not_refused_in_plain_text(&self, request: &Request) -> Result<(), Failure> {
        if request.peer.tls.is_none() || request.operation == Operation::Update {
            return Ok(());
        }
        let refusal = self.refusal_key(request).and_then(|key| self.proxy.replay_cache.answer(key));
        refusal.map_or(Ok(()), |flags| Err(Failure::Replayed(flags)))
    }

    fn refusal_key(&self, request: &Request) -> Option<ReplayKey> {
        let is_guarded = matches!(request.operation, Operation::Update | Operation::Transfer);
        (is_guarded && self.rules.replay_guard && request.is_verified())
            .then(|| self.signature_key(request))?
    }
}
