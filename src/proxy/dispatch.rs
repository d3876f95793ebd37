//! Has a request decided, and does what the decision says. Start at [`dispatch`].

use super::context::RequestContext;
use super::decision::{Decision, Facts, Form, TrialRefusal, decide, decide_on_trial, key_limits};
use super::exchange::{Exchange, Route};
use super::failure::Failure;
use super::request::{Request, UpstreamKey};
use super::rules::Rules;
use super::sender::Sender;
use super::update_summary::UpdateSummary;
use super::verdict::Verdict;
use super::{Proxy, negotiate, replay_check};
use crate::policy::{Denial, KeyLimits, Operation};
use crate::tkey::kx;
use crate::util::time::Timestamp;
use crate::wire::{self, Frames, Header, Message, Section};

/// A decision that no longer borrows from its request.
struct Decided {
    step: NextStep,
    upstream_key: Option<UpstreamKey>,
    trial_refusal: Option<TrialRefusal>,
}

enum NextStep {
    Forward(Result<Route, Failure>),
    Negotiate(Result<KeyLimits, Failure>),
}

/// Refuses, answers or forwards a request whose signature has been checked.
pub(super) fn dispatch(context: RequestContext<'_>, mut request: Box<Request>) -> Verdict {
    let Decided { step, upstream_key, trial_refusal } = decide_request(&context, &request);
    request.details.decided_at = Some(context.now);
    request.details.upstream_key = upstream_key;
    request.details.trial_refusal = trial_refusal.map(Box::new);
    let route = match step {
        NextStep::Negotiate(result) => return negotiate::negotiate(context, request, result),
        NextStep::Forward(route) => route,
    };
    request.responder.tkey_query = None;
    if request.operation == Operation::Update && (route.is_ok() || request.is_verified()) {
        request.details.changes = Some(UpdateSummary::of(&context.message));
    }
    match route {
        Ok(route) => {
            negotiate::announce_deletion(&context, &mut request);
            replay_check::forward_once(context, request, route)
        }
        Err(failure) => {
            if matches!(failure, Failure::Denied(Denial::Plaintext(_))) {
                replay_check::remember_refusal(&context, &request);
            }
            context.refuse(request, failure)
        }
    }
}

fn decide_request(context: &RequestContext<'_>, request: &Request) -> Decided {
    let RequestContext { proxy, rules, ref message, now, .. } = *context;
    let sender = Sender::of(&request.responder.authentication, message, proxy, rules);
    let host = request.tkey().and_then(|_| kx::client_host(message));
    let facts = Facts {
        tkey_mode: request.tkey().map(|query| query.mode),
        host: host.as_ref(),
        is_looping: proxy.loop_detector.is_looping(message),
        ..context.facts(request)
    };
    let decision = decide(rules, &sender, facts);
    let trial_refusal =
        decide_on_trial(rules, &sender, facts).and_then(|it| TrialRefusal::of(&it, &decision));
    let upstream_key = match &decision {
        Decision::Forward(clearance) if let Form::Signed { key, is_chosen } = clearance.form() => {
            Some(UpstreamKey { key: key.clone(), is_chosen: *is_chosen })
        }
        _ => None,
    };
    let step = match decision {
        Decision::Forward(clearance) => NextStep::Forward(
            replay_check::check_not_refused(context, request)
                .and_then(|()| Route::new(clearance, request, message, rules, now)),
        ),
        Decision::Negotiate(result) => {
            NextStep::Negotiate(result.map(|_| key_limits(rules, &sender, facts)))
        }
        Decision::Refuse(failure) | Decision::Drop(failure) => NextStep::Forward(Err(failure)),
    };
    Decided { step, upstream_key, trial_refusal }
}

/// Like [`dispatch`], for the request in `bytes` whose records play no part, as they cannot be read or its
/// `sender` is ignored.
pub(super) fn dispatch_unread(
    proxy: &Proxy,
    rules: &Rules,
    request: Box<Request>,
    sender: &Sender<'_>,
    bytes: &[u8],
    now: Timestamp,
    replies: &mut Frames,
) -> Verdict {
    let header = Header::new(request.header.id, request.header.flags).to_bytes();
    let message = Message::scan(&header).expect("a header with no counts is a whole message");
    let facts = Facts {
        may_hide_revoked_key: request.header.count(Section::Additional) > 0
            && !proxy.table.revoked.is_empty(),
        ..Facts::plain(&message, request.operation, request.peer.address.ip())
    };
    match decide(rules, sender, facts) {
        Decision::Forward(clearance) => {
            let route = Route::unread(clearance, request.header, bytes, rules);
            Verdict::Forward(Exchange::new(request.into_opaque(), route))
        }
        Decision::Drop(failure) => request.conclude(Err(failure)),
        Decision::Refuse(failure) => request.refuse(failure, now, replies),
        Decision::Negotiate(_) => request.refuse(wire::Error::TkeyQuery.into(), now, replies),
    }
}
