//! Every identity that can have a record of use, and what the rules say about it. Start at [`KnownKey::all`].

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::key::table::KeyEntry;
use crate::named;
use crate::policy::{Identity, TokenScope};
use crate::proxy::{Proxy, Rules};
use crate::usage::KeyUsage;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// Where an identity is from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum IdentitySource {
    File,
    Sig0,
    Api,
    /// Only the server verifies the key.
    Server,
    Principal,
    /// The subject of a workload's tokens.
    Subject,
    /// A gateway has negotiated keys for the host.
    Host,
    /// The key is in no file and not in the table any more.
    Removed,
}

#[derive(Clone, Copy)]
pub(super) struct KnownKey {
    pub(super) source: IdentitySource,
    /// When the key was made, or zero if that is not known.
    pub(super) since: Timestamp,
}

impl KnownKey {
    /// The keys and signers that the proxy or `named.conf` has, among those in `scope`.
    pub(super) fn all(
        proxy: &Proxy,
        rules: &Rules,
        scope: &TokenScope,
    ) -> BTreeMap<Identity, Self> {
        let Rules { keyring, policy, .. } = rules;
        let entries = proxy.table.entries();
        let api_keys =
            entries.iter().filter(|entry| entry.agreement().is_none()).map(|entry| &entry.key.name);
        let names = keyring
            .owners()
            .map(|(name, _)| name)
            .chain(api_keys)
            .chain(&policy.server.server_only_keys);
        let known = names
            .filter_map(|name| Some((Identity::named(name), Self::named(name, proxy, rules)?)));
        known.filter(|(identity, _)| scope.has_keys_of(identity)).collect()
    }

    /// What `identity` is, given that `usage` is its record.
    pub(super) fn of(identity: &Identity, usage: &KeyUsage, proxy: &Proxy, rules: &Rules) -> Self {
        let source = match identity.key_name().map(|name| Self::named(&name, proxy, rules)) {
            Some(Some(known)) => return known,
            None if identity.is_principal() => IdentitySource::Principal,
            None => IdentitySource::Subject,
            _ if usage.gateway.is_some() => IdentitySource::Host,
            _ if usage.is_passed_on() => IdentitySource::Server,
            _ => IdentitySource::Removed,
        };
        Self { source, since: Timestamp::default() }
    }

    fn named(name: &Name, proxy: &Proxy, rules: &Rules) -> Option<Self> {
        let Rules { keyring, policy, .. } = rules;
        let source = if keyring.key(name).is_some() {
            IdentitySource::File
        } else if keyring.signing_key(name).is_some()
            || policy.server.server_only_keys.contains(name)
        {
            IdentitySource::Server
        } else if let Some(entry) = api_key(name, proxy, rules) {
            return Some(Self { source: IdentitySource::Api, since: entry.inception });
        } else if keyring.has_name(name) {
            IdentitySource::Sig0
        } else {
            return None;
        };
        Some(Self { source, since: Timestamp::default() })
    }

    /// Whose tokens may see the record `usage` of `identity`.
    pub(super) fn holder<'a>(self, identity: &'a Identity, usage: &'a KeyUsage) -> &'a Identity {
        usage.gateway.as_ref().filter(|_| self.source == IdentitySource::Host).unwrap_or(identity)
    }
}

pub(super) fn api_key(name: &Name, proxy: &Proxy, rules: &Rules) -> Option<Arc<KeyEntry>> {
    let entry = proxy.find_in_table(name, rules, Timestamp::now()).ok();
    entry.filter(|entry| entry.agreement().is_none())
}

/// The identity whose record has the use of the key named like `asked`. For a negotiated key, that is another.
pub(super) fn recorded_as(asked: Identity, proxy: &Proxy, rules: &Rules) -> Identity {
    let name = asked.key_name().filter(|name| KnownKey::named(name, proxy, rules).is_none());
    let entry = name.and_then(|name| proxy.find_in_table(&name, rules, Timestamp::now()).ok());
    entry.map_or(asked, |entry| entry.key.owner.identity.clone())
}

/// Whether whatever has the name of `identity` now is revoked.
pub(super) fn is_revoked(identity: &Identity, proxy: &Proxy, rules: &Rules) -> bool {
    let revoked = &proxy.table.revoked;
    let Some(name) = identity.key_name() else { return revoked.of_identity(identity).is_some() };
    let stored = api_key(&name, proxy, rules).map(|entry| entry.key.clone());
    match rules.keyring.key(&name).or(stored.as_ref()) {
        Some(key) => revoked.of_key(key).is_some(),
        None => revoked.of_unverified(&name).is_some(),
    }
}

/// A use of the key `name` that no request shows, so that it cannot be called unused. `sees_local` says whether
/// clients on the server's own host come through the proxy.
pub(super) fn unseen_use(name: &Name, rules: &Rules, sees_local: bool) -> Option<&'static str> {
    let server = &rules.policy.server;
    let references = server.key_references.of(name);
    let mut egress_keys =
        rules.egress_configs.iter().filter_map(|it| it.key_source.configured_key());
    let mut local_keys = rules.egress_configs.iter().filter_map(|it| it.local_key.as_ref());
    if references.iter().any(|reference| reference.is_outbound) {
        Some("the server signs its own outbound requests with it")
    } else if references.iter().any(|it| it.statement == "controls") || named::is_rndc_key(name) {
        Some("rndc signs with it")
    } else if server.session_key.as_ref() == Some(name) && !sees_local {
        Some("nsupdate -l signs with it, on the server's own host")
    } else if egress_keys.any(|key| key.name == *name) {
        Some("an egress entry signs with it")
    } else if local_keys.any(|key| key.name == *name) {
        Some("an egress entry takes it from its local client")
    } else {
        None
    }
}
