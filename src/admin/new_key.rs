//! The body of a request for a new key. Start at [`NewKey::build`].

use std::sync::Arc;

use serde::Deserialize;
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::Problem;
use super::input::{self, DurationInput};
use crate::config::NO_UPSTREAM_KEY;
use crate::key::table::{KeyEntry, KeyOrigin};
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
}

impl NewKey {
    /// Validates the request, and makes the key's entry for the table.
    pub(super) fn build(self, rules: &Rules, now: Timestamp) -> Result<Arc<KeyEntry>, Problem> {
        let name = input::name("name", &self.name)?;
        if name.is_root() || self.name.ends_with('=') {
            return Err(Problem::invalid("name", "it is the root, or looks like a secret"));
        }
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
        let lifetime =
            self.expires_in.map(|span| span.parse("expires_in", "1s", "20000d")).transpose()?;
        let grants =
            self.grants.iter().flatten().enumerate().map(|(index, spec)| grant(index, spec));
        let origin =
            KeyOrigin::Api { grants: grants.collect::<Result<_, _>>()?, old_secrets: Vec::new() };
        let material = KeyMaterial::hmac(algorithm, secret);
        let key = Key::with_owner(KeyOwner::for_api_key(&name), &name, material);
        let expiration = lifetime.map_or(Timestamp::NEVER, |lifetime| now + lifetime);
        Ok(KeyEntry::new(key, [now, expiration], origin))
    }
}

/// Says what keeps the key of `entry`, or a part of its grants, from working.
pub(super) fn warnings(entry: &KeyEntry, rules: &Rules) -> Vec<String> {
    let identity = &entry.key.owner.identity;
    let grants = rules.policy.grants.of(identity, entry.grants());
    let mut warnings = Vec::new();
    if grants.is_empty() && rules.policy.server_authorizes() {
        warnings
            .push("the key has no grant, so each of its requests is refused; give it one".into());
    }
    if grants.iter().any(|grant| rules.lacks_upstream_key(grant)) {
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

fn grant(index: usize, spec: &GrantSpec) -> Result<Grant, Problem> {
    spec.parse()
        .map_err(|(field, what)| Problem::invalid(format_args!("grants[{index}].{field}"), what))
}
