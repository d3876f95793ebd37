//! Checking a request's TSIG or SIG(0). Start at [`RequestContext::handle_inbound`].

use std::sync::Arc;

use super::authentication::{Authentication, UnverifiedSignature, VerifiedSig0};
use super::context::RequestContext;
use super::failure::Failure;
use super::request::Request;
use super::task::{ComputeJob, TableRefresh, Task};
use super::verdict::Verdict;
use crate::key::{Key, KeyMaterial, Sig0Signer};
use crate::policy::Operation;
use crate::sig0::{self, Sig0};
use crate::table::OldSecret;
use crate::tkey;
use crate::tsig::{self, Rejection, RequestError, Tsig};
use crate::wire::Frames;

impl RequestContext<'_> {
    /// Authenticates a request from a client, and then decides on it.
    pub(super) fn handle_inbound(self, mut request: Box<Request>) -> Verdict {
        let (tsig, sig) = match (Tsig::of(&self.message), Sig0::of(&self.message)) {
            (Ok(tsig), Ok(sig)) => (tsig, sig),
            (Err(error), _) | (_, Err(error)) => {
                let Self { proxy, message, now, replies, .. } = self;
                return proxy.handle_unreadable(request, message.as_bytes(), error, now, replies);
            }
        };
        let peer = request.peer;
        request.responder.read_edns(&self.message, peer, self.rules);
        if let Some(size) = self.rules.policy.server.max_udp_size {
            request.responder.limit_udp_size(size);
        }
        if request.operation == Operation::Tkey {
            request.responder.tkey_query = tkey::server::read_query(&self.message).map(Box::new);
        }
        if let Some(sig) = sig {
            return self.begin_sig0(request, &sig);
        }
        if let Some(tsig) = tsig {
            self.verify_tsig(&mut request, &tsig);
            if self.may_be_behind(&request) && !KeyMaterial::is_gss_name(&tsig.names.algorithm) {
                return Verdict::Defer(Task::Refresh(Box::new(TableRefresh { request })));
            }
        }
        self.decide(request)
    }

    /// Finds the key that `tsig` names, and records the result in the request's responder.
    fn verify_tsig(&self, request: &mut Request, tsig: &Tsig<'_>) {
        let (Self { proxy, rules, now, .. }, name) = (self, &tsig.names.key);
        if let Some(key) = rules.keyring.key(name) {
            return self.try_secrets(request, tsig, key, || rules.keyring.old_secrets(name));
        }
        // An error says why the key was removed, or is `None` if the key is unknown.
        let found = match rules.policy.server.server_only_keys.contains(name) {
            true => Err(None),
            false => proxy.table.find(name, &rules.keyring, *now),
        };
        match found {
            Ok(entry) => {
                self.try_secrets(request, tsig, &entry.key, || entry.old_secrets());
                if request.is_verified() {
                    proxy.table.touch(&entry);
                }
            }
            Err(Some(removal)) if !rules.policy.passes_through(name) => {
                request.responder.authentication = Authentication::Rejected(Rejection::unsigned(
                    tsig,
                    RequestError::Removed(removal),
                ));
            }
            // A server that cannot read the TSIG might answer, and the client would then never
            // negotiate a new context.
            Err(_)
                if rules.tkey.acceptor.is_some()
                    && KeyMaterial::is_gss_name(&tsig.names.algorithm) =>
            {
                request.responder.authentication = Authentication::Rejected(Rejection::unsigned(
                    tsig,
                    RequestError::UnknownContext,
                ));
            }
            Err(_) => {
                request.responder.authentication = Authentication::Unverified(
                    UnverifiedSignature::Tsig(Rejection::unsigned(tsig, RequestError::UnknownKey)),
                );
            }
        }
        self.leave_namesake_to_server(request, tsig);
    }

    /// Verifies with `key`, and then with its old secrets. The one that verifies signs the reply.
    fn try_secrets<'a>(
        &self,
        request: &mut Request,
        tsig: &Tsig<'_>,
        key: &Arc<Key>,
        old_secrets: impl FnOnce() -> &'a [OldSecret],
    ) {
        let verify = |key: &Arc<Key>| {
            // A stored key or an old secret can date from when HMAC-MD5 was allowed.
            let allowed = self.rules.policy.algorithms;
            if key.material.algorithm().is_some_and(|algorithm| !allowed.contains(algorithm)) {
                return Err(Rejection::unsigned(tsig, RequestError::Md5Off));
            }
            tsig::verify_request(&self.message, tsig, key.clone(), self.rules.window, self.now)
        };
        let matches = |result: &Result<_, Box<Rejection>>| {
            !result.as_ref().is_err_and(|rejection| rejection.error.is_mismatch())
        };
        let mut result = verify(key);
        if !matches(&result) {
            let valid = old_secrets().iter().filter(|old| old.is_valid(self.now));
            if let Some((old, better)) =
                valid.map(|old| (old, verify(&old.key))).find(|(_, result)| matches(result))
            {
                old.note_use(request.peer.address.ip());
                (result, request.details.old_secret) = (better, true);
            }
        }
        request.responder.authentication = match result {
            Ok(signer) => Authentication::Tsig(signer),
            Err(rejection) if self.leaves_rejection_to_server(request, tsig, &rejection) => {
                Authentication::Unverified(UnverifiedSignature::Tsig(rejection))
            }
            Err(rejection) => Authentication::Rejected(rejection),
        };
    }

    /// Whether another replica may have made or rotated the key a moment ago.
    fn may_be_behind(&self, request: &Request) -> bool {
        let rejection = match &request.responder.authentication {
            Authentication::Rejected(rejection)
            | Authentication::Unverified(UnverifiedSignature::Tsig(rejection)) => rejection,
            _ => return false,
        };
        self.can_refresh(request)
            && rejection.error.is_mismatch()
            && self.rules.keyring.key(rejection.key_name()).is_none()
            && !self.rules.policy.passes_through(rejection.key_name())
    }

    /// Defers the verification of a SIG(0). Anyone can get this far, so the checks that cost
    /// nothing come first, and then the quota.
    fn begin_sig0(self, mut request: Box<Request>, sig: &Sig0<'_>) -> Verdict {
        let unverified = UnverifiedSignature::Sig0 {
            signer: sig.signer.clone(),
            scheme: sig.scheme.0,
            tag: sig.tag,
        };
        request.responder.authentication = Authentication::Unverified(unverified);
        let Some(signer) = self.rules.keyring.signer(sig) else {
            return self.decide(request);
        };
        let checked = sig.check_time(self.rules.window.max_fudge, self.now).map_err(Failure::Sig0);
        match checked.and_then(|()| {
            self.proxy.quotas.check_signature(request.peer, self.rules.limits.rates, self.now)
        }) {
            Ok(()) => request.defer(ComputeJob::VerifySig0(signer.clone())),
            Err(failure) => self.refuse(request, failure),
        }
    }

    /// Does the public-key work for a SIG(0), and then decides on the request.
    pub(super) fn verify_sig0(self, mut request: Box<Request>, signer: Arc<Sig0Signer>) -> Verdict {
        // The rules may have changed while the request waited.
        let current = |sig: &Sig0<'_>| {
            self.rules.keyring.signer(sig).is_some_and(|now| now.owner == signer.owner)
        };
        let Some(sig) = Sig0::of(&self.message).ok().flatten().filter(current) else {
            return self.decide(request);
        };
        if let Err(error) = sig.verify(&signer, &[], &self.message) {
            return self.refuse(request, Failure::Sig0(error));
        }
        let reply_signer = self
            .rules
            .sig0_reply_key
            .clone()
            .map(|key| sig0::Sig0ReplySigner::new(key, self.message.as_bytes()));
        request.responder.authentication = Authentication::Sig0(Box::new(VerifiedSig0 {
            signer,
            reply_signer,
            unsigned_replies: Frames::default(),
        }));
        self.decide(request)
    }
}
