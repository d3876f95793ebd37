//! The bounds that keep one token with limits from harming the others. Start at [`check_share`].

use std::sync::Arc;

use axum::http::StatusCode;

use super::caller::Writer;
use super::{Admin, Problem};
use crate::key::table::{KeyEntry, RevokedKey};
use crate::policy::Grant;
use crate::proxy::Rules;

/// The most grants and list entries of a key that a token with limits makes. It bounds the memory
/// that such a token's share of the table can take.
const MAX_LIMITED_GRANTS: usize = 100;

/// How many keys can be revoked at a time. Tokens with limits stop at half of that.
const MAX_REVOKED: usize = 10_000;

/// How many keys one token with limits can have revoked at a time.
const MAX_REVOKED_BY_LIMITED: usize = 500;

/// Checks that `writer` may add an order to those `in_force`.
pub(super) fn check_room_to_revoke(
    in_force: &[Arc<RevokedKey>],
    writer: &Writer,
) -> Result<(), Problem> {
    let own = in_force.iter().filter(|order| *order.token == *writer.token.name).count();
    let has_room = if writer.scope().is_unlimited() {
        in_force.len() < MAX_REVOKED
    } else {
        in_force.len() < MAX_REVOKED / 2 && own < MAX_REVOKED_BY_LIMITED
    };
    let why = "too many keys are revoked; restore those that are no longer in any file";
    if has_room { Ok(()) } else { Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, why)) }
}

/// Makes the further checks of a key that a token with limits asks for.
pub(super) fn check_key(entry: &KeyEntry, rules: &Rules) -> Result<(), Problem> {
    if entry.grants().iter().map(Grant::size).sum::<usize>() > MAX_LIMITED_GRANTS {
        let what = format_args!(
            "with their lists' entries, a token with limits may give {MAX_LIMITED_GRANTS}"
        );
        return Err(Problem::invalid("grants", what));
    }
    // The key would share the signer's identity, and so could delete what that has negotiated.
    if rules.keyring.signers().any(|signer| signer.name == entry.key.name) {
        Err(Problem::for_field(StatusCode::CONFLICT, "name", "a SIG(0) key has this name"))
    } else {
        Ok(())
    }
}

/// Checks that a token with limits leaves room for others. Its keys may take half of the room
/// that the other API keys leave.
pub(super) async fn check_share(admin: &Admin, writer: &Writer) -> Result<(), Problem> {
    let proxy = admin.proxy.clone();
    let writer = writer.clone();
    let limit = proxy.rules().limits.table.api_keys;
    // Below a third of the limit, no token can be at its share.
    if proxy.table.api_secret_count() < limit / 3 {
        return Ok(());
    }
    let count = move || {
        let entries = proxy.table.entries();
        let rules = proxy.rules();
        let api_keys = entries.iter().filter(|entry| entry.agreement().is_none());
        let own = api_keys
            .clone()
            .filter(|entry| writer.check_ownership(entry, &proxy.table, &rules.policy).is_ok())
            .count();
        (own, api_keys.count() - own)
    };
    let (own, others) = admin.queue.compute(count).await;
    if own < limit.saturating_sub(others).div_ceil(2) {
        return Ok(());
    }
    let why = "the token's keys have taken their share of limits.api_keys";
    Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, why))
}
