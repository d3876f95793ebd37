//! Turns a workload's verified token into a short-lived key. Start at [`Proxy::key_for_token`].

use std::sync::Arc;
use std::time::Duration;

use super::Proxy;
use super::failure::Failure;
use super::peer::Peer;
use super::quota::CostlyWork;
use crate::key::table::{Agreement, KeyEntry, KeyOrigin, Lineage, TableChange};
use crate::key::tsig::RequestError;
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, RemovalReason, RootCredential, Secret};
use crate::policy::{Identity, KeyLimits};
use crate::tkey;
use crate::util::random;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// What the holder of a verified token asks for.
pub struct TokenRequest {
    pub identity: Identity,
    /// The root credential of the token's issuer.
    pub root: RootCredential,
    pub token_expiration: Timestamp,
    pub name: Option<Name>,
    pub lifetime: Option<Duration>,
    pub peer: Peer,
}

/// Returns the new key, and the change that puts it into the table. If a revoked key of the subject's has the name,
/// the change removes that one, and the caller asks again.
pub(super) fn key_for_token(
    proxy: &Proxy,
    request: &TokenRequest,
    now: Timestamp,
) -> Result<(Arc<KeyEntry>, TableChange), Failure> {
    let rules = proxy.rules();
    let TokenRequest { identity, root, token_expiration, .. } = request;
    if proxy.table.revoked.of_identity(identity).is_some() {
        return Err(Failure::Signature(RequestError::Revoked));
    }
    let grants = rules.policy.grants.of(identity, &[]);
    if grants.is_empty() {
        return Err(Failure::SubjectNotGranted);
    }
    let limits = KeyLimits::strictest(grants.into_iter().map(|grant| grant.key_limits));
    let owner = KeyOwner {
        identity: identity.clone(),
        root: *root,
        is_negotiated: true,
        is_renewable: limits.is_renewable,
        until: *token_expiration,
    };
    proxy.quotas.take(CostlyWork::Negotiation, owner.party(), rules.limits.rates, now)?;

    let name = request
        .name
        .clone()
        .or_else(|| tkey::random_name(&rules.tkey.domain))
        .unwrap_or_else(Name::root);
    tkey::check_free(&name, &rules.keyring, &rules.policy)?;
    let max_lifetime = limits.lifetime_within(rules.tkey.max_lifetime);
    let lifetime = request.lifetime.map_or(max_lifetime, |asked| asked.min(max_lifetime));
    let agreement = Agreement {
        mode: Agreement::EXCHANGE,
        remote: request.peer.address.ip().to_canonical(),
        gateway: None,
        lineage: Lineage::default(),
        made_at: now,
        request: random::bytes(),
        data: Box::default(),
        server_key: Box::default(),
        old_secrets: Vec::new(),
    };
    let material =
        KeyMaterial::hmac(Algorithm::DEFAULT, Secret::random(Algorithm::DEFAULT.hash.len()));
    let times = [now, (now + lifetime).min(*token_expiration)];
    let new = KeyEntry::new(
        Key::with_owner(owner, &name, material),
        times,
        KeyOrigin::Negotiated(agreement),
    );

    let is_own = |old: &KeyEntry| {
        old.agreement().is_some_and(Agreement::is_exchange) && old.key.owner.identity == *identity
    };
    let is_barred = rules.keyring.has_name(&name) || proxy.table.revoked.of_key(&new.key).is_some();
    match proxy.table.find(&name, &rules.keyring, now) {
        Err(_) if !is_barred => Ok((new.clone(), TableChange::Insert(new))),
        // As one more secret of that key, the new one would be revoked and restored with the leaked one.
        Ok(old) if is_own(&old) && proxy.table.revoked.of_key(&old.key).is_some() => {
            Ok((new, TableChange::Remove(old, RemovalReason::Revoked)))
        }
        Ok(old) if !is_barred && is_own(&old) => {
            let renewed = old.renew(&new, now);
            Ok((new, TableChange::Replace(old, renewed)))
        }
        _ => Err(tkey::Error::Name(name, tkey::TAKEN).into()),
    }
}
