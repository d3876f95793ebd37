//! Finds the grants that can never work with the keys that there are. Start at [`unusable_grants`].

use std::ptr;

use crate::policy::{Glob, Grant, Grants, Identity, IdentityKind};
use crate::proxy::Rules;
use crate::util::text::Diagnostics;

/// What is wrong with a grant that has no key to go upstream under, and the cure.
pub const NO_UPSTREAM_KEY: &str = "the server does not know this client, and there is no key to send its \
    requests under, so each is refused; set upstream.key to a key of named.conf, or give the grant an upstream_key";

/// How many names a misspelt one is compared with.
const MAX_COMPARED: usize = 10_000;

/// What is known of the keys that the admin API has made.
pub enum ApiKeys {
    /// There is no store, so there can be none.
    Impossible,
    Unknown,
    Known(Vec<Identity>),
}

/// Returns a warning for each grant that names nobody, or that has no key to go upstream under.
pub fn unusable_grants(rules: &Rules, api_keys: &ApiKeys) -> Vec<String> {
    let all = [&rules.policy.grants, &rules.policy.trial_grants];
    all.into_iter().flat_map(|grants| unusable(grants, rules, api_keys)).collect()
}

fn unusable(grants: &Grants, rules: &Rules, api_keys: &ApiKeys) -> Vec<String> {
    if grants.is_empty() {
        return Vec::new();
    }
    let clients = known_clients(rules, api_keys);
    // For each grant that names anyone, whether one of those is unknown to the server.
    let mut is_for_stranger = foldhash::HashMap::<*const Grant, bool>::default();
    for (identity, is_servers) in &clients {
        for grant in grants.of(identity, &[]) {
            *is_for_stranger.entry(ptr::from_ref(grant)).or_default() |= !is_servers;
        }
    }
    let mut diagnostics = Diagnostics::default();
    for (glob, grant) in grants.for_identities() {
        let Some(place) = grants.place_of(grant) else { continue };
        let found = is_for_stranger.get(&ptr::from_ref(grant)).copied();
        if found.is_none()
            && diagnostics.warnings.len() <= Diagnostics::LIMIT
            && let Some(why) = why_nobody(glob, &clients, rules, api_keys)
        {
            diagnostics.warn(&place, format_args!("grant.identity: {why}"));
        }
        let needs_key = found.unwrap_or(match glob.kind() {
            IdentityKind::Name => false,
            IdentityKind::Principal => rules.tkey.acceptor.is_some(),
            IdentityKind::Subject => true,
        });
        // A grant that allows nothing is there to bar its key.
        if needs_key && !grant.allow.is_empty() && rules.lacks_upstream_key(grant) {
            diagnostics.warn(&place, format_args!("grant for {glob}: {NO_UPSTREAM_KEY}"));
        }
    }
    diagnostics.warnings
}

/// The identity of each key and signer, and whether the server holds that key.
fn known_clients(rules: &Rules, api_keys: &ApiKeys) -> Vec<(Identity, bool)> {
    let server = &rules.policy.server;
    let keys = rules.keyring.keys().map(|key| &key.owner.identity);
    let mut clients: Vec<_> =
        keys.map(|it| (it.clone(), server.shared_keys.contains_key(it))).collect();
    clients.extend(server.server_only_keys.iter().map(|name| (Identity::named(name), true)));
    clients.extend(rules.keyring.signers().map(|signer| (signer.owner.identity.clone(), false)));
    if let ApiKeys::Known(identities) = api_keys {
        clients.extend(identities.iter().map(|identity| (identity.clone(), false)));
    }
    clients
}

/// Says why `glob`, which matches none of `clients`, is of no use. There is no result if clients can come that
/// nobody can list in advance.
fn why_nobody(
    glob: &Glob,
    clients: &[(Identity, bool)],
    rules: &Rules,
    api_keys: &ApiKeys,
) -> Option<String> {
    if glob.kind() == IdentityKind::Subject {
        return None;
    }
    // A name has its colons escaped.
    if glob.to_string().contains(r"\058") && !rules.policy.issuers.is_empty() {
        return Some(
            "this matches no key, and no token's subject either, as the grant has no issuer".into(),
        );
    }
    if glob.kind() == IdentityKind::Principal {
        let why =
            format!("{glob} matches nobody, as the proxy sees principals only with tkey.keytab");
        return rules.tkey.acceptor.is_none().then_some(why);
    }
    let policy = &rules.policy;
    let name = glob.literal();
    let is_passed = name.and_then(|it| it.parse().ok()).is_none_or(|it| policy.passes_through(&it));
    let may_be_servers =
        policy.server.has_unlisted_keys || is_passed && !policy.passthrough.is_empty();
    let may_be_delegated = rules.tkey.trust.is_some();
    let is_for_later_keys = name.is_none() && !matches!(api_keys, ApiKeys::Impossible);
    if policy.server_authorizes() && may_be_servers || may_be_delegated || is_for_later_keys {
        return None;
    }
    let unless = match api_keys {
        ApiKeys::Unknown => ", unless the store has an API key of this name",
        ApiKeys::Impossible | ApiKeys::Known(_) => "",
    };
    let mut names = clients.iter().take(MAX_COMPARED).map(|(identity, _)| identity.as_str());
    let similar = name.and_then(|name| names.find(|it| strsim::osa_distance(name, it) <= 2));
    let hint = similar.map(|name| format!("; did you mean {name}?")).unwrap_or_default();
    Some(format!("{glob} matches no key or signer{unless}{hint}"))
}
