//! Answers the TKEY queries that are for the proxy.
//!
//! Start at [`negotiate`]. The `tkey` module has the rules of each mode.

use super::authentication::Authentication;
use super::context::RequestContext;
use super::failure::Failure;
use super::quota::CostlyWork;
use super::request::Request;
use super::task::{ComputeJob, KxCheck, TableCommit, TableRefresh, Task};
use super::verdict::Verdict;
use crate::key::tsig::ReplySigner;
use crate::policy::{KeyLimits, Operation};
use crate::tkey::server::{KeyTerms, TkeyDecision, TkeyServer};
use crate::tkey::{self, Error, TkeyAnswer, gss, kx};
use crate::wire::{self, Flags, Mode, Name, Rcode, Type};

/// What follows the cheap checks of a TKEY query.
enum TkeyStep {
    /// The answer is known without public-key work.
    Decided(Box<TkeyDecision>),
    /// A key is to be agreed on these terms, on behalf of the host if one is named.
    Agree(KeyTerms, Option<Box<Name>>),
}

/// Answers, refuses or defers a TKEY query that is for the proxy, and on which the decision is `decided`.
pub(super) fn negotiate(
    context: RequestContext<'_>,
    mut request: Box<Request>,
    decided: Result<KeyLimits, Failure>,
) -> Verdict {
    // A client whose signature has failed is told nothing else.
    let has_failed = matches!(request.responder.authentication, Authentication::Rejected(_));
    if let Some(version) = request.responder.unknown_edns_version()
        && !has_failed
    {
        return context.refuse(request, Failure::EdnsVersion(version));
    }
    let limits = match decided {
        Ok(limits) => limits,
        Err(failure) => return context.refuse(request, failure),
    };
    if let Some(query) = request.tkey().filter(|query| query.mode == Mode::GSS) {
        let work = CostlyWork::Token(request.peer.transport);
        let checked = gss::check_query(&context.rules.tkey, query).map_err(Failure::from);
        return match checked.and_then(|_| context.charge(work, request.peer.party())) {
            Ok(()) => request.defer(ComputeJob::AcceptGssToken),
            Err(failure) => context.refuse(request, failure),
        };
    }
    match plan_tkey(&context, &request, limits) {
        Ok(TkeyStep::Decided(decision)) => apply_decision(context, request, *decision),
        Ok(TkeyStep::Agree(terms, None)) => request.defer(ComputeJob::AgreeOnKey(terms)),
        Ok(TkeyStep::Agree(terms, Some(host))) => {
            request.details.on_behalf_of = Some(host.clone());
            Verdict::Defer(Task::CheckKx(Box::new(KxCheck { host: *host, request, terms })))
        }
        // The key to delete may be one that another replica has just made.
        Err(Failure::Tkey(Error::Name(..))) if context.can_refresh(&request) => {
            Verdict::Defer(Task::Refresh(Box::new(TableRefresh { request })))
        }
        Err(failure) => context.refuse(request, failure),
    }
}

/// Does the public-key work of a TKEY query whose terms have been accepted.
pub(super) fn agree(
    context: RequestContext<'_>,
    request: Box<Request>,
    terms: KeyTerms,
) -> Verdict {
    match tkey_server(&context, &request)
        .and_then(|server| Ok(server.agree(terms, &context.message)?))
    {
        Ok(decision) => apply_decision(context, request, decision),
        Err(failure) => context.refuse(request, failure),
    }
}

/// Runs one round of a GSS handshake, and answers the query.
pub(super) fn accept_token(context: RequestContext<'_>, mut request: Box<Request>) -> Verdict {
    let RequestContext { proxy, rules, now, .. } = context;
    let Some(query) = request.tkey() else {
        return context.refuse(request, wire::Error::TkeyQuery);
    };
    if let Err(failure) = proxy.quotas.recheck_token(request.peer, rules.limits.rates, now) {
        return context.refuse(request, failure);
    }
    let round = gss::GssRound {
        settings: &rules.tkey,
        policy: &rules.policy,
        keyring: &rules.keyring,
        table: &proxy.table,
        query,
        remote: request.peer.address.ip(),
        party: request.party(),
        now,
    };
    match round.run(&proxy.handshakes) {
        Ok((answer, new_key)) => {
            // A client that signed its query expects the reply under that key.
            if let Some(key) = new_key
                && !request.is_verified()
            {
                let names = [query.name.clone(), query.algorithm.clone()];
                request.responder.authentication =
                    Authentication::Tsig(ReplySigner::for_new_context(key, names, now));
            }
            request.answer(&answer, now, context.replies)
        }
        Err(error) => context.refuse(request, error),
    }
}

/// Has the reply announce one removed key of the client's, if the client signs with a
/// negotiated key.
pub(super) fn announce_deletion(context: &RequestContext<'_>, request: &mut Request) {
    let Some(key) = request.client_tsig_key() else { return };
    // An SOA query without RD is how nsupdate finds a zone and a secondary refreshes it. BIND's
    // code rejects a reply to it that has a TKEY in the additional section.
    let finds_zone = !request.header.flags.has(Flags::RD)
        && request.question.as_ref().is_some_and(|question| question.qtype == Type::SOA);
    if request.operation == Operation::Query
        && !finds_zone
        && key.owner.is_negotiated
        && key.material.secret().is_some()
        && context.rules.tkey.announce_deletions
    {
        let client = request.peer.address.ip();
        let removed =
            context.proxy.table.take_unannounced(&key.owner.identity, client, context.now);
        request.responder.announcement = removed.map(|key| Box::new(tkey::announcement(&key)));
    }
}

/// Makes the cheap checks of a TKEY query: the terms and the rate limit.
fn plan_tkey(
    context: &RequestContext<'_>,
    request: &Request,
    limits: KeyLimits,
) -> Result<TkeyStep, Failure> {
    let server = tkey_server(context, request)?;
    let decision = match server.query.mode {
        Mode::PING => TkeyDecision {
            answer: TkeyAnswer::status(server.query, Rcode::NOERROR, context.now),
            change: None,
        },
        Mode::DELETE => server.delete()?,
        _ => {
            let host = kx::client_host(&context.message);
            let terms = server.terms(limits)?;
            context.charge(CostlyWork::Negotiation, request.party().without_connection())?;
            return Ok(TkeyStep::Agree(terms, host.map(Box::new)));
        }
    };
    Ok(TkeyStep::Decided(Box::new(decision)))
}

fn tkey_server<'a>(
    context: &'a RequestContext<'_>,
    request: &'a Request,
) -> Result<TkeyServer<'a>, Failure> {
    let query = request.tkey().ok_or(wire::Error::TkeyQuery)?;
    let owner = request.owner().ok_or(Error::Unauthenticated)?;
    Ok(TkeyServer {
        settings: &context.rules.tkey,
        algorithms: context.rules.algorithms,
        policy: &context.rules.policy,
        keyring: &context.rules.keyring,
        table: &context.proxy.table,
        query,
        owner,
        client_tsig_key: request.client_tsig_key(),
        remote: request.peer.address.ip(),
        max_fudge: context.rules.window.max_fudge,
        now: context.now,
    })
}

/// Sends the answer, after any change to the key table has been committed.
fn apply_decision(
    context: RequestContext<'_>,
    request: Box<Request>,
    TkeyDecision { answer, change }: TkeyDecision,
) -> Verdict {
    match change {
        Some(change) => {
            Verdict::Defer(Task::Commit(Box::new(TableCommit { request, answer, change })))
        }
        None => request.answer(&answer, context.now, context.replies),
    }
}
