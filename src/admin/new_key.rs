//! The bodies of the requests that make and edit a key. Start at [`NewKey::build`].

use std::sync::Arc;

use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::Problem;
use super::input::{self, DurationInput};
use crate::config::{NO_UPSTREAM_KEY, Upstream};
use crate::key::table::{ApiKeyRights, KeyEntry, KeyOrigin, ReplacedKey};
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, Secret};
use crate::policy::{Grant, GrantSpec, Grantee};
use crate::proxy::Rules;
use crate::util::text::Diagnostics;
use crate::util::time::Timestamp;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewKey {
    name: String,
    /// The default is hmac-sha256.
    algorithm: Option<String>,
    /// In base64, of 16 octets or more. The default is a random one.
    #[schema(value_type = Option<String>)]
    secret: Option<Zeroizing<String>>,
    expires_in: Option<DurationInput>,
    /// Without any, the key has only what the configuration grants to its name.
    grants: Option<Vec<GrantSpec>>,
    /// A key from a file or from `named.conf`. The new key has its rights, until it has grants of its own.
    replaces: Option<String>,
}

/// What is left out stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct KeyEdit {
    /// These take the place of the key's own grants. If they are all trial grants, its enforced ones stay.
    grants: Option<Vec<GrantSpec>>,
    /// From now, or `never`.
    expires_in: Option<DurationInput>,
}

impl KeyEdit {
    /// Validates the request, and makes the next version of `old`.
    pub(super) fn apply(self, old: &KeyEntry, now: Timestamp) -> Result<Arc<KeyEntry>, Problem> {
        let KeyOrigin::Api { rights, .. } = &old.origin else {
            let why = "the key was negotiated, and has the grants of the key that it descends from";
            return Err(Problem::for_field(StatusCode::CONFLICT, "name", why));
        };
        if self.grants.is_none() && self.expires_in.is_none() {
            return Err(Problem::new(StatusCode::BAD_REQUEST, "give grants, expires_in or both"));
        }
        let mut grants = self.grants.map_or(Ok(rights.grants.clone()), |specs| grants(&specs))?;
        // A trial must change nothing on the wire.
        if !grants.is_empty() && grants.iter().all(|grant| grant.is_trial) {
            let enforced = rights.grants.iter().filter(|grant| !grant.is_trial);
            grants = grants.iter().chain(enforced).cloned().collect();
        }
        let expiration =
            self.expires_in.map_or(Ok(old.expiration), |span| expiration(&span, now))?;
        old.edit(grants, expiration).ok_or_else(|| Problem::internal("the key is no API key"))
    }
}

impl NewKey {
    /// Validates the request, and makes the key's entry for the table.
    pub(super) fn build(
        self,
        made_by: Option<&str>,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Arc<KeyEntry>, Problem> {
        let name = input::key_name(&self.name)?;
        let algorithm = self.algorithm.map_or(Ok(Algorithm::DEFAULT), |text| text.parse());
        let algorithm = algorithm.map_err(|what| Problem::invalid("algorithm", what))?;
        if !rules.algorithms.contains(algorithm) {
            return Err(Problem::invalid("algorithm", "hmac-md5 needs keys.allow_md5"));
        }
        let secret = self.secret.map_or_else(
            || Ok(Secret::random(algorithm.hash.len())),
            |text| Secret::from_base64(&text),
        );
        let secret = secret.map_err(|what| Problem::invalid("secret", what))?;
        if secret.expose().len() < Secret::MIN_LEN {
            return Err(Problem::invalid("secret", "it is under 16 octets"));
        }
        let expiration = self.expires_in.map_or(Ok(Timestamp::NEVER), |it| expiration(&it, now))?;
        let replaces = self.replaces.map(|old| input::name("replaces", &old)).transpose()?;
        let rights = ApiKeyRights {
            grants: grants(&self.grants.unwrap_or_default())?,
            replaces: replaces.map(ReplacedKey::new),
            made_by: made_by.map(Into::into),
        };
        let origin = KeyOrigin::Api { rights, old_secrets: Vec::new() };
        let material = KeyMaterial::hmac(algorithm, secret);
        let key = Key::with_owner(KeyOwner::for_api_key(&name), &name, material);
        Ok(KeyEntry::new(key, [now, expiration], origin))
    }
}

/// Says what keeps the key of `entry`, or a part of its grants, from working.
pub(super) fn warnings(entry: &KeyEntry, rules: &Rules, upstream: &Upstream) -> Vec<String> {
    let identity = &entry.key.owner.identity;
    let grants = rules.policy.grants.of(identity, entry.grants());
    let mut warnings = Vec::new();
    if let Some(old) = entry.replaced_key() {
        warnings.extend(replacement_warnings(old, rules, upstream));
    } else if grants.is_empty() && rules.policy.server_authorizes() {
        warnings
            .push("the key has no grant, so each of its requests is refused; give it one".into());
    } else if grants.iter().any(|grant| rules.lacks_upstream_key(grant)) {
        warnings.push(NO_UPSTREAM_KEY.into());
    }
    if let Ok(grantee) = identity.as_str().parse().map(Grantee::Identity) {
        for (index, grant) in entry.grants().iter().enumerate() {
            grant.review(&grantee, |field, what| {
                warnings.push(format!("grants[{index}].{field}: {what}"))
            });
        }
    }
    warnings.truncate(Diagnostics::LIMIT);
    warnings
}

/// Says where a key that replaces `old` does not work, although `old` would.
fn replacement_warnings(old: &ReplacedKey, rules: &Rules, upstream: &Upstream) -> Vec<String> {
    let mut warnings = Vec::new();
    if rules.keyring.key(&old.name).or(rules.keyring.signing_key(&old.name)).is_none() {
        warnings.push(format!("key {} has gone, so each request fails", old.name));
    }
    let server = &rules.policy.server;
    if server.zone_roles.may_have_secondaries() && !server.forwards_updates_to_proxy {
        warnings.push(format!(
            "the server forwards updates of its secondary zones under key {}, so they fail once a proxy \
             before the primary has that key revoked",
            old.name
        ));
    }
    if let Some(settings) = upstream.intercept() {
        let why = "the server does not know this key, so it gets BADKEY";
        warnings.push(format!("{why} while the proxy is down"));
        if !settings.takes_local {
            warnings.push(format!(
                "{why} on the server's own host, unless upstream.intercept_local is set"
            ));
        }
    }
    warnings
}

fn grants(specs: &[GrantSpec]) -> Result<Arc<[Grant]>, Problem> {
    let parse = |(index, spec): (usize, &GrantSpec)| {
        spec.parse().map_err(|(field, what)| {
            Problem::invalid(format_args!("grants[{index}].{field}"), what)
        })
    };
    specs.iter().enumerate().map(parse).collect()
}

fn expiration(span: &DurationInput, now: Timestamp) -> Result<Timestamp, Problem> {
    match span {
        DurationInput::Text(text) if text.eq_ignore_ascii_case("never") => Ok(Timestamp::NEVER),
        span => Ok(now + span.parse("expires_in", "1s", "20000d")?),
    }
}
