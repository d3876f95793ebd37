//! Tells the comparison with `named.conf` what the proxy would do, by asking [`decide`] as the wire
//! does. Start at [`differences`].

#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;

use crate::config::{ClientAddress, LoadedSettings, Upstream};
use crate::key::{Algorithm, Key, Secret};
use crate::named::comparison::{self, ForwardedRequest, Gate, GateRules, SampleRequest};
use crate::named::{Action, Locality, NamedConf, ReceivedAs, Requester};
use crate::policy::{Grant, Identity, NamePattern, Networks, Operation, Policy};
use crate::proxy::{
    Decision, Facts, Form, RemoteServer, Rules, Sender, TlsUse, VerifiedSender, decide,
};
use crate::util::text::Diagnostics;
use crate::wire::{Flags, Frames, Header, Message, Name, Question, Type};

/// Compares the server of `upstream.named_conf` alone with the same server behind the proxy.
///
/// An error is a difference that the settings do not ask for. There are none if the server
/// authorizes, or if the proxy does not have the server's files.
pub fn differences(loaded: &LoadedSettings) -> Diagnostics {
    let upstream = &loaded.config.upstream;
    let Some(named) = &loaded.named else { return Diagnostics::default() };
    if upstream.authorizes() {
        return Diagnostics::default();
    }
    let rules = &loaded.rules;
    let policy = &rules.policy;
    let passes_address = upstream.client_address().is_passed();
    let is_granted = |it: &Grant| it.allows(Operation::Update) && it.upstream_key.is_none();
    let takes_unsigned_updates = policy.unsigned.configured.contains(&"update")
        || policy.grants.unsigned().iter().any(is_granted);
    let mut lists = Vec::new();
    if !policy.unsigned.configured.is_empty() {
        lists.extend(policy.unsigned.lists());
    }
    lists.extend(policy.grants.iter().filter_map(|grant| grant.from.as_ref()));
    let gate = Gate {
        rules: &GateModel { upstream, rules },
        passes_address,
        takes_updates_by_address: passes_address && takes_unsigned_updates,
        takes_kerberos: policy.gss_passthrough || rules.tkey.acceptor.is_some(),
        intercepts: upstream.intercept().is_some(),
        has_grants: !policy.grants.is_empty(),
        upstream_keys: rules.upstream_keys().iter().map(|key| key.name.clone()).collect(),
        networks: lists.into_iter().flat_map(Networks::iter).copied().collect(),
        granted_labels: granted_labels(policy, named),
    };
    comparison::compare(named, &gate)
}

fn granted_labels(policy: &Policy, named: &NamedConf) -> foldhash::HashSet<Vec<u8>> {
    let filters = policy.grants.iter().flat_map(|it| [&it.zones, &it.names, &it.except_names]);
    let patterns: Vec<_> = filters.flatten().flatten().collect();
    let mut labels: Vec<_> = patterns.iter().copied().flat_map(NamePattern::labels).collect();
    if patterns.iter().any(|pattern| pattern.ends_in_self()) {
        labels.extend(named.keys.iter().flat_map(|key| key.name.labels()));
    }
    labels.into_iter().map(<[u8]>::to_ascii_lowercase).collect()
}

/// Predicts what the proxy would do with a sample request.
struct GateModel<'a> {
    upstream: &'a Upstream,
    rules: &'a Rules,
}

impl GateRules for GateModel<'_> {
    fn has_rule_for(&self, sample: &SampleRequest, action: Action) -> bool {
        let policy = &self.rules.policy;
        let is_granted = |grant: &Grant| match action {
            Action::Query | Action::Recursion | Action::ReadCache => {
                grant.admits(sample.received.client.address) && grant.upstream_key.is_some()
            }
            _ => grant.allows(operation(action)),
        };
        let is_stated = policy.unsigned.configured.contains(&comparison::unsigned_list(action))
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

    fn keeps_client_key(&self, action: Action, zone: &Name) -> bool {
        self.rules.policy.server.keeps_client_key(operation(action), zone)
    }

    fn forward(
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
        if needs_recursion && !clearance.visibility().recursion {
            return None;
        }
        let (key, has_chosen_key) = match clearance.form() {
            Form::AsItCame | Form::ClientsKey(_) => (client.key.clone(), false),
            Form::Unsigned => (None, false),
            Form::Signed { key, is_chosen } => (Some(key.name.clone()), *is_chosen),
        };
        let received = self.as_forwarded(&sample.received, key);
        Some(ForwardedRequest { received, has_chosen_key })
    }
}

impl GateModel<'_> {
    /// How the server would see `sent` if the proxy forwarded it signed with `key`.
    fn as_forwarded(&self, sent: &ReceivedAs, key: Option<Name>) -> ReceivedAs {
        // A server that is given by name is taken to be on loopback, which it trusts most.
        let server = match self.upstream.servers.first() {
            Some(RemoteServer::Address(address)) => *address,
            Some(RemoteServer::Host(host)) => (Ipv4Addr::LOCALHOST, host.port).into(),
            _ => (Ipv4Addr::LOCALHOST, 53).into(),
        };
        let client = if self.upstream.client_address().is_passed() {
            Requester { key, ..sent.client }
        } else {
            Requester { address: server.ip(), locality: Locality::SameHost, key }
        };
        let passes_destination = self.upstream.intercept().is_some()
            || self.upstream.client_address() == ClientAddress::ProxyV2;
        if passes_destination {
            ReceivedAs { client, ..*sent }
        } else {
            ReceivedAs { client, destination: server.ip(), port: server.port() }
        }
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
