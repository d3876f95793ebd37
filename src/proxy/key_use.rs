//! Which keys a request has used, and for what. Start at [`count_uses`].

use super::Proxy;
use super::failure::{Failure, Outcome};
use super::report::Report;
use super::request::UpstreamKey;
use super::update_summary::UpdateSummary;
use crate::key::KeyOwner;
use crate::policy::{Identity, Operation, ServerProfile};
use crate::usage::{KeyUse, UseKind};
use crate::wire::{Flags, Mode, Rcode};

/// Adds a request that has ended to the use of its key, and of the key that it went to the server under.
#[inline]
pub(super) fn count_uses(report: &Report, proxy: &Proxy) {
    let request = &report.request;
    let details = &request.details;
    // Anyone who has seen an update can send a copy of it.
    let is_copy = matches!(
        report.result,
        Err(Failure::Replayed(_) | Failure::ReplayPending | Failure::ReplayedElsewhere)
    );
    let Some(time) = details.decided_at.filter(|_| !is_copy) else { return };
    let upstream_key = details.upstream_key.as_ref();
    if let Some(UpstreamKey { key, .. }) = upstream_key
        && request.identity() != Some(&key.owner.identity)
    {
        proxy.usage.add(&key.owner.identity, &KeyUse::counted(UseKind::Upstream, time));
    }
    let passed_on = passed_on_identity(report, proxy);
    let Some(identity) = request.identity().or(passed_on.as_ref()) else { return };
    let gateway = request.owner().and_then(|owner| gateway(owner, report, proxy));
    if let Some(gateway) = &gateway {
        proxy.usage.add(gateway, &KeyUse::counted(UseKind::ByHost, time));
    }
    let kind = kind(report, proxy);
    let update = details.changes.as_ref().and_then(UpdateSummary::message);
    let key_use = KeyUse {
        kind,
        time,
        is_refused: is_refused(report),
        client: Some(request.peer.address.ip()),
        is_over_tls: request.peer.tls.is_some(),
        is_passed_on: passed_on.is_some(),
        upstream_key: upstream_key.filter(|it| it.is_chosen).map(|it| &it.key.name),
        gateway: gateway.as_ref(),
        subject: match request.operation {
            Operation::Tkey | Operation::Other => details.on_behalf_of.as_deref(),
            _ => request.question.as_ref().map(|question| &question.name),
        },
        update: update.as_ref(),
    };
    proxy.usage.add(identity, &key_use);
}

/// The identity of a key that the proxy could not verify, and that the server has accepted.
fn passed_on_identity(report: &Report, proxy: &Proxy) -> Option<Identity> {
    let signature = report.request.unverified().filter(|_| report.is_accepted_by_server())?;
    let name = signature.name();
    let rules = proxy.rules.load();
    let ServerProfile { key_references, server_only_keys, .. } = &rules.policy.server;
    // Anyone can put any name on a SIG(0), and the server may have allowed the update by its address. So it
    // counts only for a signer that the server is known to ask for, and that the proxy has nothing else of.
    let is_servers_signer = || {
        let is_named = rules.policy.passes_through(name) || !key_references.of(name).is_empty();
        let is_other_key = rules.keyring.has_name(name)
            || server_only_keys.contains(name)
            || proxy.table.get(name).is_some();
        is_named && !is_other_key
    };
    (signature.is_tsig() || is_servers_signer()).then(|| Identity::named(name))
}

/// Whether a query that the server has verified takes the right `recursion`, though the server's resolver has not
/// answered it. The proxy cannot clear RD in it.
fn needs_recursion_to_pass(report: &Report, proxy: &Proxy) -> bool {
    let request = &report.request;
    request.unverified().is_some()
        && request.details.upstream_flags.is_some_and(|flags| flags.has(Flags::RD))
        && !proxy
            .rules
            .load()
            .policy
            .unsigned
            .recursion
            .contains(request.peer.address.ip().to_canonical())
}

fn gateway(owner: &KeyOwner, report: &Report, proxy: &Proxy) -> Option<Identity> {
    let name = report.request.key_name().filter(|_| owner.is_delegated())?;
    proxy.table.get(name)?.agreement()?.gateway.clone()
}

fn kind(report: &Report, proxy: &Proxy) -> UseKind {
    let request = &report.request;
    match request.operation {
        Operation::Query if report.has_recursed() || needs_recursion_to_pass(report, proxy) => {
            UseKind::Recursion
        }
        Operation::Query => UseKind::Query,
        Operation::Transfer => UseKind::Transfer,
        Operation::Update => UseKind::Update,
        Operation::Notify => UseKind::Notify,
        Operation::Tkey => match request.tkey().map(|tkey| tkey.mode) {
            Some(Mode::GSS | Mode::PING | Mode::DELETE) => UseKind::FreeTkey,
            _ if request.details.on_behalf_of.is_some() => UseKind::Delegate,
            _ => UseKind::Tkey,
        },
        Operation::Other => UseKind::Other,
    }
}

/// Whether the request was turned down for what it is. One that met a fault was as good as any.
fn is_refused(report: &Report) -> bool {
    let is_refusal = |rcode| {
        matches!(
            rcode,
            Rcode::FORMERR | Rcode::NOTIMP | Rcode::REFUSED | Rcode::NOTAUTH | Rcode::NOTZONE
        )
    };
    report.outcome() == Outcome::Refused
        || report.request.details.upstream_flags.is_some_and(|flags| is_refusal(flags.rcode()))
        || report.request.operation == Operation::Other && report.result.is_err()
}
