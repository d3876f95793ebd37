//! Holds [`decide`] against the steps that it is to replace, for every request in the tests.

use super::authentication::Authentication;
use super::context::RequestContext;
use super::decision::{Decision, Facts, Form, Recursion, decide};
use super::failure::{Failure, UpstreamError};
use super::request::Request;
use super::sender::Sender;
use crate::policy::{Denial, Operation};
use crate::tkey::{self, kx};
use crate::wire::{Mode, Name};

#[derive(Debug, PartialEq)]
enum Summary {
    Forward { key: Option<Name>, filters_recursion: bool, is_narrowed: bool },
    Negotiate(Result<(), Failure>),
    Refuse(Failure),
}

pub(super) fn assert_same(context: &RequestContext<'_>, request: &mut Request) {
    let old = old(context, request);
    // The size of a request is no part of the decision.
    if old != Summary::Refuse(Failure::RequestTooLarge) {
        assert_eq!(new(context, request), old);
    }
}

fn new(context: &RequestContext<'_>, request: &Request) -> Summary {
    let RequestContext { proxy, rules, message, .. } = context;
    let sender = Sender::of(&request.responder.authentication, message, proxy, rules);
    let host = kx::client_host(message);
    let facts = Facts {
        tls: request.peer.tls,
        tkey_mode: request.tkey().map(|query| query.mode),
        host: host.as_ref(),
        is_looping: proxy.loop_detector.is_looping(message),
        ..Facts::plain(message, request.operation, request.peer.address.ip())
    };
    match decide(rules, &sender, facts) {
        Decision::Forward(clearance) => Summary::Forward {
            key: match clearance.form() {
                Form::Signed { key, .. } => Some(key.name.clone()),
                Form::AsItCame if request.is_verified() => request.key_name().cloned(),
                _ => None,
            },
            filters_recursion: request.operation == Operation::Query
                && clearance.recursion() == Recursion::Refused,
            is_narrowed: clearance.narrowing().is_some(),
        },
        Decision::Negotiate(result) => Summary::Negotiate(result.map(drop)),
        Decision::Refuse(failure) | Decision::Drop(failure) => Summary::Refuse(failure),
    }
}

fn old(context: &RequestContext<'_>, request: &mut Request) -> Summary {
    let is_tkey = request.operation == Operation::Tkey;
    if let Authentication::Rejected(rejection) = &request.responder.authentication {
        let failure = Failure::Signature(rejection.error.clone());
        return if is_tkey { Summary::Negotiate(Err(failure)) } else { Summary::Refuse(failure) };
    }
    if is_tkey && !context.leaves_to_upstream(request) {
        return Summary::Negotiate(old_tkey(context, request));
    }
    if context.proxy.loop_detector.is_looping(&context.message) {
        return Summary::Refuse(UpstreamError::Loop.into());
    }
    match context.authorize(request) {
        Ok(route) => Summary::Forward {
            key: match route.key {
                None if route.verbatim => request.key_name().cloned(),
                key => key.map(|key| key.name.clone()),
            },
            filters_recursion: route.filters_recursion,
            is_narrowed: route.narrowed.is_some(),
        },
        Err(failure) if context.lacks_only_tls(request, &failure) => {
            Summary::Refuse(Denial::Plaintext(request.operation).into())
        }
        Err(failure) => Summary::Refuse(failure),
    }
}

fn old_tkey(context: &RequestContext<'_>, request: &Request) -> Result<(), Failure> {
    let mode = request.tkey().map(|query| query.mode);
    if mode == Some(Mode::GSS) && request.unverified().is_none() {
        return Ok(());
    }
    let server = context.tkey_server(request)?;
    if matches!(mode, Some(Mode::PING | Mode::DELETE)) {
        return Ok(());
    }
    context.permit_negotiation(
        request,
        server.owner,
        kx::client_host(&context.message).as_ref(),
    )?;
    match server.terms() {
        Err(error @ (tkey::Error::Mode(_) | tkey::Error::Delegated)) => Err(error.into()),
        // The key's terms are checked after the decision, and these two used to come before the gateway.
        Err(tkey::Error::Algorithm(_)) if context.gateway(request).is_some() => {
            Err(tkey::Error::Delegated.into())
        }
        _ => Ok(()),
    }
}
