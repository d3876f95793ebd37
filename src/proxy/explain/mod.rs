//! Says what would become of a request, and by which rule. Start at [`explain`].
//!
//! The request is written out as a message, and [`decide`] decides it as on the wire. Only its signature is
//! taken for granted. Nothing is forwarded, counted or remembered.

mod assumed_sender;
mod question;

use std::net::Ipv4Addr;
use std::ptr;

use self::assumed_sender::AssumedSender;
pub use self::assumed_sender::TableKnowledge;
pub use self::question::{AccessQuestion, RequestKind};
use super::Proxy;
use super::cause::Cause;
use super::decision::{
    Basis, Clearance, Decision, Facts, Form, GrantSource, SenderGrants, decide, decide_on_trial,
};
use super::failure::Failure;
use super::peer::{Peer, TlsUse, Transport};
use super::rules::Rules;
use super::sender::{self, Sender};
use crate::policy::{
    AccessRequest, Grant, GrantList, GrantPurpose, GrantSpec, Identity, Operation, nearest_grant,
};
use crate::util::text::Place;
use crate::util::time::Timestamp;
use crate::wire::{Message, Mode, Name};

/// What the proxy would do with a request.
pub struct AccessExplanation {
    /// The question, with what it left out filled in.
    pub question: AccessQuestion,
    /// Who holds the key. For a negotiated key, that is whoever has negotiated it.
    pub key_holder: Option<Identity>,
    pub outcome: ExplainedOutcome,
    /// The outcome by the client's trial grants, if it has any.
    pub on_trial: Option<ExplainedOutcome>,
    /// The key under which the request goes to the server, if the proxy signs it.
    pub upstream_key: Option<Name>,
    /// Whether the proxy passes the request to a server that decides by rules or keys of its own.
    pub is_left_to_server: bool,
    /// Whether the answer rests on a key that only the store could have.
    pub assumes_stored_key: bool,
    /// What else the answer depends on.
    pub notes: Vec<&'static str>,
}

pub struct ExplainedOutcome {
    /// Why the request is allowed, or how it fails.
    pub result: Result<&'static str, Failure>,
    /// The grant that allows the request or, if it is refused, the one that comes nearest.
    pub grant: Option<CitedGrant>,
}

/// A grant, and where it is written.
pub struct CitedGrant {
    pub place: Place,
    pub fields: GrantSpec,
}

pub(super) fn explain(
    proxy: &Proxy,
    mut question: AccessQuestion,
    table: TableKnowledge,
    now: Timestamp,
) -> AccessExplanation {
    let rules = &*proxy.rules();
    let assumed = AssumedSender::find(question.identity.as_ref(), proxy, rules, table, now);
    if let Some(owner) = assumed.owner() {
        question.identity = Some(owner.identity.clone());
    }
    let sender = assumed.on_the_wire(proxy, rules);
    let asker = question.identity.clone();
    let client = AskedClient { rules, sender: &sender, identity: asker.as_ref() };
    let [enforced, on_trial] =
        [GrantSource::enforced, GrantSource::on_trial].map(|it| it(&rules.policy));
    question.fill_in(&[client.grants(enforced).1, client.grants(on_trial).1].concat());

    let frames = question.to_message();
    let message = Message::scan(frames.first()).expect("the proxy writes well-formed messages");
    let facts = facts(&question, &message, rules);
    let peer = Peer::plain((facts.client, 0).into(), Transport::Tcp);
    let is_ignored = rules.policy.server_authorizes()
        && question.from.is_some()
        && sender::is_ignored(peer, facts.operation, rules);
    let deciding = if is_ignored { &Sender::Ignored } else { &sender };
    let decision = decide(rules, deciding, facts);
    let outcome = client.outcome(&decision, enforced, question.action, facts);
    let clearance = match &decision {
        Decision::Forward(clearance) if outcome.result.is_ok() => Some(clearance),
        _ => None,
    };
    let mut notes: Vec<_> = assumed.note().into_iter().collect();
    notes.extend(conditions(&question, outcome.result.as_ref().err(), clearance, rules));
    let gateway = match &sender {
        Sender::Verified(sender) => sender.gateway.as_ref().map(|gateway| &gateway.identity),
        _ => None,
    };
    AccessExplanation {
        key_holder: assumed
            .former_holder(client.identity, &proxy.table, rules)
            .or_else(|| gateway.or(client.identity).cloned()),
        on_trial: decide_on_trial(rules, deciding, facts)
            .map(|decision| client.outcome(&decision, on_trial, question.action, facts)),
        upstream_key: match clearance.map(Clearance::form) {
            Some(Form::Signed { key, .. }) => Some(key.name.clone()),
            _ => None,
        },
        is_left_to_server: clearance.is_some()
            && (rules.policy.server_authorizes() || matches!(sender, Sender::Foreign(_))),
        assumes_stored_key: matches!(&assumed, AssumedSender::Unknown(key) if !key.name.is_root()),
        question,
        outcome,
        notes,
    }
}

/// The client that a question is about.
#[derive(Clone, Copy)]
struct AskedClient<'a> {
    rules: &'a Rules,
    sender: &'a Sender<'a>,
    identity: Option<&'a Identity>,
}

impl<'a> AskedClient<'a> {
    /// The client's grants, and what `self` stands for in them.
    fn grants(self, source: GrantSource<'a>) -> (Option<&'a Identity>, Vec<&'a Grant>) {
        let grants = match (self.sender, self.identity) {
            (Sender::Verified(sender), _) => {
                let SenderGrants { identity, grants } = source.for_sender(sender);
                return (Some(identity), grants.into_vec());
            }
            // No grant has a say in these requests.
            (Sender::Failed(_), _) => GrantList::new(),
            (Sender::Foreign(it), _) if it.is_gss() || !self.rules.policy.server_authorizes() => {
                GrantList::new()
            }
            (_, Some(identity)) => source.for_identity(identity, &[]),
            (_, None) => source.for_any_address(),
        };
        (self.identity, grants.into_vec())
    }

    /// Puts in words a `decision` that was made by the grants of `source`.
    fn outcome(
        self,
        decision: &Decision<'_>,
        source: GrantSource<'a>,
        action: RequestKind,
        facts: Facts<'_>,
    ) -> ExplainedOutcome {
        let result = match decision {
            Decision::Forward(clearance)
                if action == RequestKind::Recursion && !clearance.visibility().recursion =>
            {
                Err(Failure::Recursion)
            }
            Decision::Forward(clearance) => Ok(clearance.basis()),
            Decision::Negotiate(result) => result.as_ref().map_err(Failure::clone),
            Decision::Refuse(failure) | Decision::Drop(failure) => Err(failure.clone()),
        };
        let purpose = match (action, facts.host) {
            (_, Some(host)) => GrantPurpose::Delegation(host),
            (RequestKind::Recursion, _) => GrantPurpose::Recursion,
            _ => GrantPurpose::Operation,
        };
        let (identity, grants) = self.grants(source);
        let nearest = |grants: &[&'_ Grant]| {
            let access = AccessRequest { identity, ..facts.access() };
            let nearest = nearest_grant(access, grants, purpose)?;
            if nearest.allows || result.is_err() { self.cite(nearest.grant) } else { None }
        };
        let grant = match result {
            Ok(Basis::Grants(allowing)) => nearest(allowing),
            Ok(_) => None,
            Err(_) => nearest(&grants),
        };
        ExplainedOutcome {
            result: result.map(|basis| reason(basis, action, grant.is_some())),
            grant,
        }
    }

    fn cite(self, grant: &Grant) -> Option<CitedGrant> {
        let own = match self.sender {
            Sender::Verified(sender) => sender.own_grants(),
            _ => &[],
        };
        let place = match own.iter().position(|own| ptr::eq(own, grant)) {
            Some(index) => Place::Named(format!("grants[{index}] of API key {}", self.identity?)),
            None if grant.is_trial => self.rules.policy.trial_grants.place_of(grant)?,
            None => self.rules.policy.grants.place_of(grant)?,
        };
        Some(CitedGrant { place, fields: grant.into() })
    }
}

fn facts<'a>(question: &'a AccessQuestion, message: &'a Message<'a>, rules: &Rules) -> Facts<'a> {
    let client = question.from.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    let mut offered = rules.tkey.methods.iter().map(|method| method.mode());
    Facts {
        tls: question.is_over_tls.then_some(TlsUse::Transfers),
        tkey_mode: offered.find(|&mode| mode != Mode::GSS).or(Some(Mode::ECDH)),
        host: (question.action == RequestKind::Delegate).then(|| question.subject()),
        ..Facts::plain(message, Operation::of(&message.head), client)
    }
}

/// The rule that lets a request through. `is_cited` says whether one grant does so by itself.
fn reason(basis: &Basis<'_>, action: RequestKind, is_cited: bool) -> &'static str {
    match basis {
        Basis::Grants(_) if is_cited => "a grant covers it",
        Basis::Grants(_) => "several grants together cover it",
        Basis::Listed => "[unsigned] allows it from this address",
        Basis::Verified if action == RequestKind::Recursion => {
            "unsigned.recursion has this address"
        }
        Basis::Verified => "a verified client may query",
        Basis::NoGrants => "there is no [[grant]], so a key from a file may do everything",
        Basis::ServersKey => "the server holds the key, and no grant narrows it",
        Basis::Passthrough => "the key is left to the server",
        Basis::Handshake => "anyone may begin a GSS handshake",
        Basis::Unrestricted => "no rule of the proxy's narrows anything",
    }
}

/// What else the answer depends on.
fn conditions(
    question: &AccessQuestion,
    failure: Option<&Failure>,
    clearance: Option<&Clearance<'_>>,
    rules: &Rules,
) -> Vec<&'static str> {
    let mut notes = Vec::new();
    let cause = failure.map(Failure::cause);
    if question.from.is_none()
        && matches!(cause, Some(Cause::AddressNotGranted | Cause::Unsigned | Cause::Recursion))
    {
        notes.push("no address was given, so only rules for every address apply");
    }
    if let Some(clearance) = clearance {
        if clearance.narrowing().is_some() {
            notes.push(
                "the proxy narrows the update to the granted types and targets, by what the zone holds",
            );
        }
        if question.action == RequestKind::Query && !clearance.visibility().recursion {
            notes.push("the client gets only what is in the server's own zones");
        }
        if !clearance.visibility().other_names {
            notes.push("the client gets only the records of the name that it asks for");
        }
        if rules.policy.server_authorizes() {
            notes.push("the server has the last word, by its own rules");
        }
    }
    if question.action == RequestKind::Delegate && failure.is_none() {
        notes.push("a validated KX record of the host must also name this identity");
    }
    notes
}
