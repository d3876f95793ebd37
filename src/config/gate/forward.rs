//! How a request would reach the server through a gate. Start at [`GateModel::forward`], which asks
//! [`decide`], as the wire does.

use std::net::Ipv4Addr;

use super::samples::SampleRequest;
use crate::config::{ClientAddress, Upstream};
use crate::key::{Algorithm, Key, Secret};
use crate::named::{Action, Locality, ReceivedAs, Requester};
use crate::policy::{Grant, Identity, Operation};
use crate::proxy::{
    Decision, Facts, Form, Recursion, RemoteServer, Rules, Sender, TlsUse, VerifiedSender, decide,
};
use crate::wire::{Flags, Frames, Header, Message, Name, Question, Type};

/// Predicts what the proxy would do with a sample request.
pub(super) struct GateModel<'a> {
    pub(super) upstream: &'a Upstream,
    pub(super) rules: &'a Rules,
}

/// A request that the proxy would forward, as the server would receive it.
pub(super) struct ForwardedRequest {
    pub(super) received: ReceivedAs,
    /// Whether a grant names the upstream key, and so picks the request's view on purpose.
    pub(super) has_chosen_key: bool,
}

impl<'a> GateModel<'a> {
    pub(super) fn new(upstream: &'a Upstream, rules: &'a Rules) -> Self {
        Self { upstream, rules }
    }

    /// Whether the server learns the client's address.
    pub(super) fn passes_address(&self) -> bool {
        self.upstream.client_address().is_passed()
    }

    /// Whether an unsigned update can reach the server from its client's address.
    pub(super) fn takes_updates_by_address(&self) -> bool {
        let policy = &self.rules.policy;
        let is_granted =
            |grant: &Grant| grant.allows(Operation::Update) && grant.upstream_key.is_none();
        self.passes_address()
            && (policy.unsigned.configured.contains(&"update")
                || policy.grants.unsigned().iter().any(is_granted))
    }

    pub(super) fn takes_kerberos(&self) -> bool {
        self.rules.policy.gss_passthrough || self.rules.tkey.acceptor.is_some()
    }

    /// Whether the proxy's settings say explicitly who may do `action` with a request like
    /// `sample`.
    pub(super) fn has_rule_for(&self, sample: &SampleRequest, action: Action) -> bool {
        let policy = &self.rules.policy;
        let is_granted = |grant: &Grant| match action {
            Action::Query | Action::Recursion | Action::ReadCache => {
                grant.admits(sample.received.client.address) && grant.upstream_key.is_some()
            }
            _ => grant.allows(operation(action)),
        };
        let is_stated = policy.unsigned.configured.contains(&unsigned_list(action))
            || policy.grants.unsigned().iter().any(is_granted);
        match (&sample.received.client.key, action) {
            (Some(key), _) if self.rules.keyring.key(key).is_none() => {
                is_stated && !sample.is_proxy_key
            }
            (Some(key), Action::Query) => policy.grants.any_for(&Identity::named(key)),
            (Some(_), Action::Recursion | Action::ReadCache) => {
                is_stated && !policy.grants.is_empty()
            }
            (Some(_), _) => !policy.grants.is_empty(),
            (None, _) => is_stated,
        }
    }

    /// Returns the request as the proxy would forward it, or `None` if the proxy would refuse it.
    pub(super) fn forward(
        &self,
        sample: &SampleRequest,
        action: Action,
        zone: &Name,
    ) -> Option<ForwardedRequest> {
        let client = &sample.received.client;
        // The rules read only the question, and the records of an update.
        let mut frames = Frames::default();
        let mut builder = frames.builder(Header::new(0, Flags::NONE));
        builder.question(&Question::new(zone.clone(), Type::SOA));
        builder.commit();
        let message = Message::scan(frames.first()).ok()?;
        let tls = self.rules.offers_tls.then_some(TlsUse::Transfers);
        let facts = Facts { tls, ..Facts::plain(&message, operation(action), client.address) };

        let stand_in;
        let sender = match &client.key {
            None => Sender::Unsigned,
            Some(name) => match self.rules.keyring.key(name) {
                Some(key) => Sender::Verified(VerifiedSender::with_file_key(key)),
                None if sample.is_proxy_key => {
                    stand_in = Key::new(name, Algorithm::DEFAULT, Secret::random(32));
                    Sender::Verified(VerifiedSender::with_file_key(&stand_in))
                }
                None => Sender::with_foreign_key(name, true),
            },
        };
        let Decision::Forward(clearance) = decide(self.rules, &sender, facts) else { return None };
        let needs_recursion = matches!(action, Action::Recursion | Action::ReadCache);
        if needs_recursion && clearance.recursion() != Recursion::Allowed {
            return None;
        }
        let (key, has_chosen_key) = match clearance.form() {
            Form::AsItCame | Form::ClientsKey(_) => (client.key.clone(), false),
            Form::Unsigned => (None, false),
            Form::Signed { key, is_chosen } => (Some(key.name.clone()), *is_chosen),
        };
        Some(ForwardedRequest {
            received: self.as_forwarded(&sample.received, key),
            has_chosen_key,
        })
    }

    /// How the server would see `sent` if the proxy forwarded it signed with `key`.
    fn as_forwarded(&self, sent: &ReceivedAs, key: Option<Name>) -> ReceivedAs {
        // A server that is given by name is taken to be on loopback, which it trusts most.
        let first = self.upstream.servers.first().and_then(RemoteServer::address);
        let server = first.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip());
        let client = match self.passes_address() {
            true => Requester { key, ..sent.client },
            false => Requester { address: server, locality: Locality::SameHost, key },
        };
        let passes_destination = self.upstream.intercept().is_some()
            || self.upstream.client_address() == ClientAddress::ProxyV2;
        ReceivedAs {
            client,
            destination: if passes_destination { sent.destination } else { server },
        }
    }
}

/// The name of the list in `[unsigned]` that allows `action`.
pub(super) fn unsigned_list(action: Action) -> &'static str {
    match action {
        Action::Recursion | Action::ReadCache => "recursion",
        _ => operation(action).into(),
    }
}

fn operation(action: Action) -> Operation {
    match action {
        Action::Query | Action::Recursion | Action::ReadCache => Operation::Query,
        Action::Transfer => Operation::Transfer,
        Action::Update => Operation::Update,
        Action::Notify => Operation::Notify,
    }
}
