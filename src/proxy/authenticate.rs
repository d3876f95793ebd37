//! Finds out who has sent a request, by checking its TSIG or SIG(0). Start at [`handle_inbound`].

use std::sync::Arc;

use super::authentication::{Authentication, UnverifiedSignature, VerifiedSig0};
use super::context::RequestContext;
use super::dispatch::{dispatch, dispatch_unread};
use super::failure::Failure;
use super::quota::CostlyWork;
use super::request::Request;
use super::rules::Rules;
use super::sender::Sender;
use super::task::{ComputeJob, TableRefresh, Task};
use super::verdict::Verdict;
use crate::key::sig0::{self, Sig0};
use crate::key::table::OldSecret;
use crate::key::tsig::{self, Rejection, RequestError, Tsig};
use crate::key::{Key, KeyMaterial, Sig0Signer};
use crate::policy::Operation;
use crate::tkey;
use crate::wire::{Frames, Opcode};

/// Authenticates a request from a client, and then decides on it.
pub(super) fn handle_inbound(context: RequestContext<'_>, mut request: Box<Request>) -> Verdict {
    let (tsig, sig) = match (Tsig::of(&context.message), Sig0::of(&context.message)) {
        (Ok(tsig), Ok(sig)) => (tsig, sig),
        (Err(error), _) | (_, Err(error)) => {
            let RequestContext { proxy, rules, message, now, replies } = context;
            let sender = Sender::Unreadable(error);
            return dispatch_unread(
                proxy,
                rules,
                request,
                &sender,
                message.as_bytes(),
                now,
                replies,
            );
        }
    };
    let peer = request.peer;
    request.responder.read_edns(&context.message, peer, context.rules);
    if let Some(size) = context.rules.policy.server.max_udp_size {
        request.responder.limit_udp_size(size);
    }
    if request.operation == Operation::Tkey {
        request.responder.tkey_query = tkey::server::read_query(&context.message).map(Box::new);
    }
    if let Some(sig) = sig {
        return begin_sig0(context, request, &sig);
    }
    if let Some(tsig) = tsig {
        verify_tsig(&context, &mut request, &tsig);
        if may_be_behind(&context, &request) && !KeyMaterial::is_gss_name(&tsig.names.algorithm) {
            return Verdict::Defer(Task::Refresh(Box::new(TableRefresh { request })));
        }
        keep_revoked_from_server(&context, &mut request, &tsig);
    }
    dispatch(context, request)
}

/// Finds the key that `tsig` names, and records the result in the request's responder.
fn verify_tsig(context: &RequestContext<'_>, request: &mut Request, tsig: &Tsig<'_>) {
    let RequestContext { proxy, rules, now, .. } = *context;
    let name = &tsig.names.key;
    if let Some(key) = rules.keyring.key(name) {
        return try_secrets(context, request, tsig, key, || rules.keyring.old_secrets(name));
    }
    let rejected = |error| Authentication::Rejected(Rejection::unsigned(tsig, error));
    let authentication = &mut request.responder.authentication;
    match proxy.find_in_table(name, rules, now) {
        Ok(entry) => {
            try_secrets(context, request, tsig, &entry.key, || entry.old_secrets());
            if request.is_verified() {
                proxy.table.touch(&entry);
                request.details.announces_key = proxy.table.is_shared()
                    && entry.agreement().is_some()
                    && !entry.is_context()
                    && entry.shared_use.is_due(now);
            }
        }
        Err(Some(removal)) if !rules.policy.passes_through(name) => {
            *authentication = rejected(RequestError::Removed(removal));
        }
        // A server that cannot read the TSIG might answer, and the client would then never
        // negotiate a new context.
        Err(_)
            if rules.tkey.acceptor.is_some() && KeyMaterial::is_gss_name(&tsig.names.algorithm) =>
        {
            *authentication = rejected(RequestError::UnknownContext);
        }
        Err(_) => {
            let unknown = Rejection::unsigned(tsig, RequestError::UnknownKey);
            *authentication = Authentication::Unverified(UnverifiedSignature::Tsig(unknown));
        }
    }
    // A client could otherwise hide a key of the server's, by negotiating one of the same name.
    if let Authentication::Rejected(rejection) = &request.responder.authentication
        && may_be_servers_key(rejection, tsig, rules)
    {
        let signature = UnverifiedSignature::Tsig(rejection.clone());
        request.responder.authentication = Authentication::Unverified(signature);
    }
}

/// Verifies a request to an egress listener, if its TSIG names the entry's `local_key`. No other key counts there.
pub(super) fn verify_local_key(
    context: &RequestContext<'_>,
    request: &mut Request,
    key: &Arc<Key>,
) {
    if let Ok(Some(tsig)) = Tsig::of(&context.message)
        && tsig.names.key == key.name
    {
        try_secrets(context, request, &tsig, key, || context.rules.keyring.old_secrets(&key.name));
    }
}

/// Rejects a signature that has not verified, if the server might accept it under a key that is revoked.
fn keep_revoked_from_server(context: &RequestContext<'_>, request: &mut Request, tsig: &Tsig<'_>) {
    let (Authentication::Rejected(rejection)
    | Authentication::Unverified(UnverifiedSignature::Tsig(rejection))) =
        &request.responder.authentication
    else {
        return;
    };
    let RequestContext { proxy, rules, now, .. } = *context;
    let name = &tsig.names.key;
    let revoked = &proxy.table.revoked;
    let Some(order) = revoked.of_unverified(name) else { return };
    let stored = proxy.find_in_table(name, rules, now).ok();
    let key = rules.keyring.key(name).or(stored.as_ref().map(|entry| &entry.key));
    let has_new_secret = key.is_some_and(|key| revoked.of_key(key).is_none());
    // While the store is down, another replica may have given the name a new secret.
    let may_have_new_secret = order.secrets.is_some() && request.refresh_failure.is_some();
    let rejection = if has_new_secret || may_have_new_secret {
        rejection.clone()
    } else {
        Rejection::unsigned(tsig, RequestError::Revoked)
    };
    request.responder.authentication = Authentication::Rejected(rejection);
}

/// Verifies with `key`, and then with its old secrets. The one that verifies signs the reply.
fn try_secrets<'a>(
    context: &RequestContext<'_>,
    request: &mut Request,
    tsig: &Tsig<'_>,
    key: &Arc<Key>,
    old_secrets: impl FnOnce() -> &'a [OldSecret],
) {
    let matches = |result: &Result<_, Box<Rejection>>| {
        !result.as_ref().is_err_and(|rejection| rejection.error.may_be_other_key())
    };
    let verify = |key: &Arc<Key>| {
        // A stored key or an old secret can date from when HMAC-MD5 was allowed.
        let allowed = context.rules.algorithms;
        if key.material.algorithm().is_some_and(|algorithm| !allowed.contains(algorithm)) {
            return Err(Rejection::unsigned(tsig, RequestError::Md5Off));
        }
        let window = context.rules.window;
        let result = tsig::verify_request(&context.message, tsig, key.clone(), window, context.now);
        if matches(&result) && context.proxy.table.revoked.of_key(key).is_some() {
            return Err(Rejection::unsigned(tsig, RequestError::Revoked));
        }
        result
    };
    let mut result = verify(key);
    if !matches(&result) {
        let valid = old_secrets().iter().filter(|old| old.is_valid(context.now));
        if let Some((old, better)) =
            valid.map(|old| (old, verify(&old.key))).find(|(_, result)| matches(result))
        {
            old.note_use(request.peer.address.ip());
            (result, request.details.old_secret) = (better, true);
        }
    }
    request.responder.authentication = match result {
        Ok(signer) => Authentication::Tsig(signer),
        Err(rejection) if is_servers_to_judge(&rejection, tsig, request, context.rules) => {
            Authentication::Unverified(UnverifiedSignature::Tsig(rejection))
        }
        Err(rejection) => Authentication::Rejected(rejection),
    };
}

/// Whether another replica may have made or rotated the key a moment ago.
fn may_be_behind(context: &RequestContext<'_>, request: &Request) -> bool {
    let rejection = match &request.responder.authentication {
        Authentication::Rejected(rejection)
        | Authentication::Unverified(UnverifiedSignature::Tsig(rejection)) => rejection,
        _ => return false,
    };
    context.can_refresh(request)
        && rejection.error.may_be_other_key()
        && context.rules.keyring.key(rejection.key_name()).is_none()
        && !context.rules.policy.passes_through(rejection.key_name())
}

/// Defers the verification of a SIG(0). Anyone can get this far, so the checks that cost
/// nothing come first, and then the quota.
fn begin_sig0(context: RequestContext<'_>, mut request: Box<Request>, sig: &Sig0<'_>) -> Verdict {
    let unverified = UnverifiedSignature::Sig0 {
        signer: sig.signer.clone(),
        algorithm: sig.algorithm.0,
        tag: sig.tag,
    };
    request.responder.authentication = Authentication::Unverified(unverified);
    let signer = context.rules.keyring.signer(sig);
    let revoked = &context.proxy.table.revoked;
    if signer
        .map_or_else(|| revoked.of_unverified(&sig.signer), |it| revoked.of_signer(it))
        .is_some()
    {
        return context.refuse(request, Failure::Signature(RequestError::Revoked));
    }
    let Some(signer) = signer else { return dispatch(context, request) };
    let work = CostlyWork::Signature(request.peer.transport);
    let in_time =
        sig.check_time(context.rules.window.max_fudge, context.now).map_err(Failure::Sig0);
    match in_time.and_then(|()| context.charge(work, request.peer.party())) {
        Ok(()) => request.defer(ComputeJob::VerifySig0(signer.clone())),
        Err(failure) => context.refuse(request, failure),
    }
}

/// Does the public-key work for a SIG(0), and then decides on the request.
pub(super) fn verify_sig0(
    context: RequestContext<'_>,
    mut request: Box<Request>,
    signer: Arc<Sig0Signer>,
) -> Verdict {
    // The rules may have changed while the request waited.
    let current = |sig: &Sig0<'_>| {
        context.rules.keyring.signer(sig).is_some_and(|now| now.owner == signer.owner)
    };
    let Some(sig) = Sig0::of(&context.message).ok().flatten().filter(current) else {
        return dispatch(context, request);
    };
    if let Err(error) = sig.verify(&signer, &[], &context.message) {
        return context.refuse(request, Failure::Sig0(error));
    }
    signer.last_use.advance_to(context.now);
    let reply_signer = context
        .rules
        .sig0_reply_key
        .clone()
        .map(|key| sig0::Sig0ReplySigner::new(key, context.message.as_bytes()));
    request.responder.authentication = Authentication::Sig0(Box::new(VerifiedSig0 {
        signer,
        reply_signer,
        unsigned_replies: Frames::default(),
    }));
    dispatch(context, request)
}

/// Whether a signature that has failed under one of the server's keys goes to a server that authorizes. That
/// server may drop the request, find no view for it, or still hold a secret that its files no longer have.
///
/// An update goes only if the server is sure to reject it too, or holds another secret. It would otherwise be
/// applied unseen by the replay guard.
fn is_servers_to_judge(
    rejection: &Rejection,
    tsig: &Tsig<'_>,
    request: &Request,
    rules: &Rules,
) -> bool {
    /// A request dated ahead of our clock fails here, but can be valid by the time that a busy server reads it.
    const MAX_SERVER_DELAY: u16 = 60;

    let server = &rules.policy.server;
    if !rules.policy.server_authorizes() || !server.shares(rejection.key_name()) {
        return false;
    }
    let is_update = request.header.flags.opcode() == Opcode::UPDATE;
    match rejection.error {
        // These three errors come from rules that the server does not have.
        RequestError::Revoked | RequestError::Earlier(_) => false,
        RequestError::Clock { allowed, .. } if allowed < tsig.variables.fudge => false,
        _ if !is_update => true,
        RequestError::WrongSecret | RequestError::WrongAlgorithm { .. } => {
            tsig.is_plausible_request()
        }
        RequestError::Clock { skew, allowed } => {
            server.has_same_clock_and_keys
                && (skew.0 < 0 || skew.exceeds(allowed.saturating_add(MAX_SERVER_DELAY)))
        }
        RequestError::Truncated { .. } => server.has_same_clock_and_keys,
        // Old servers have been fooled by an empty or oversized MAC, but not by a short one.
        RequestError::MacSize { algorithm, len } => {
            server.has_same_clock_and_keys && (1..algorithm.hash.len()).contains(&len)
        }
        _ => false,
    }
}

/// Whether a signature that does not fit the key table may be under a key of the same name which only the
/// server has.
fn may_be_servers_key(rejection: &Rejection, tsig: &Tsig<'_>, rules: &Rules) -> bool {
    rejection.error.may_be_other_key()
        && rules.policy.server_authorizes()
        && rules.policy.server.has_unlisted_keys
        && tsig.is_plausible_request()
        && !KeyMaterial::is_gss_name(&tsig.names.algorithm)
}
