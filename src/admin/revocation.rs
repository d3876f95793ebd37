//! The routes that revoke and restore a key of any kind. Start at [`revoke`].

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::caller::{Caller, Writer};
use super::input::{self, NamePath};
use super::listing::RevocationView;
use super::open_ways::{self, OpenWay};
use super::problem::{PROBLEM, Problem};
use super::{Admin, token_limits};
use crate::key::table::{KeyEntry, RevokedKey, RevokedSecrets, TableChange};
use crate::metrics::audit;
use crate::policy::Identity;
use crate::proxy::Rules;
use crate::util::random;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The longest reason, in characters.
const MAX_REASON: usize = 200;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RevocationRequest {
    /// One line of up to 200 characters, for the listing and the audit log.
    reason: Option<String>,
}

impl RevocationRequest {
    pub(super) fn reason(self) -> Result<Option<Box<str>>, Problem> {
        let Some(reason) = self.reason else { return Ok(None) };
        if reason.chars().count() > MAX_REASON || reason.contains(char::is_control) {
            let what = format_args!("expected one line of up to {MAX_REASON} characters");
            return Err(Problem::invalid("reason", what));
        }
        Ok(Some(reason.into()))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct RevocationReply {
    name: String,
    /// This is always `revoked`.
    state: &'static str,
    revocation: RevocationView,
    /// How the key can still be used.
    open_ways: Vec<OpenWay>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Stop a key of any kind, or a Kerberos principal, and end the keys that descend from it.
#[utoipa::path(put, path = "/v1/keys/{name}/revocation", operation_id = "put_revocation", security(("token" = [])), params(("name" = String, Path)),
    request_body = Option<RevocationRequest>,
    responses(
        (status = OK, description = "It is revoked", body = RevocationReply),
        (status = "4XX", description = "A bad token or field; 404 if neither the proxy nor the server can have such a key", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down, so only this replica refuses the key; 507 at the limit", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn revoke(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
    body: Body,
) -> Result<Json<RevocationReply>, Problem> {
    let request = input::json::<RevocationRequest>(body).await;
    let writer = caller.into_writer()?;
    let reason = request?.reason()?;
    let identity = input::path_identity(name, &admin.proxy.rules())?;
    let is_current = admin.store.refresh().await.is_ok();
    let rules = admin.proxy.rules();
    let order = RevokedKey { reason, ..order_for(&identity, &admin, &rules, &writer)? };
    let warnings = warnings(&order, &admin, &rules)?;

    // Without the store, an earlier order may have been restored elsewhere, so it cannot stand for this one.
    let earlier = orders_for(&identity, &admin).into_iter().find(|earlier| {
        is_current
            && earlier.token == order.token
            && earlier.includes(&order)
            && admin.store.has_saved(earlier)
    });
    let order = match earlier {
        Some(earlier) => RevokedKey::clone(&earlier),
        None => {
            make_room(&admin, &writer).await?;
            let result = put_in_force(&order, &admin, &rules, &writer).await;
            audit("revoke", &identity, order.reason.as_deref(), &writer, &result);
            result.map(|()| order)?
        }
    };
    Ok(Json(RevocationReply {
        name: identity.to_string(),
        state: "revoked",
        revocation: (&order).into(),
        open_ways: open_ways::of_revoked(&order, &admin, &writer),
        warnings,
    }))
}

/// Let a revoked key work again. The keys that were negotiated from it stay ended.
#[utoipa::path(delete, path = "/v1/keys/{name}/revocation", operation_id = "delete_revocation", security(("token" = [])), params(("name" = String, Path)),
    responses(
        (status = NO_CONTENT, description = "It is restored"),
        (status = "4XX", description = "A bad token; 403 if another token has revoked it; 404 if it is not revoked", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn restore(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
) -> Result<StatusCode, Problem> {
    let writer = caller.into_writer()?;
    let identity = input::path_identity(name, &admin.proxy.rules())?;
    admin.store.refresh().await?;
    let mut orders = orders_for(&identity, &admin);
    // A key leaks and gets a new secret, which is then revoked by mistake. The leaked one must stay revoked. A second
    // restore may clear away its order, but not while its overlap would let it work again.
    if let Ok(present) = order_for(&identity, &admin, &admin.proxy.rules(), &writer) {
        if orders.iter().any(|order| order.overlaps(&present)) {
            orders.retain(|order| order.overlaps(&present));
        } else {
            orders.retain(|order| !order.shares_secret_with(&present));
        }
    }
    if orders.is_empty() {
        writer.check_identity("name", &identity)?;
        return Err(Problem::new(StatusCode::NOT_FOUND, "no key of this name is revoked"));
    }
    for order in &orders {
        writer.check_identity("name", &order.holder)?;
        if !may_restore(order, &writer) {
            return Err(Problem::forbidden(
                "a token with limits restores only what it has revoked",
            ));
        }
    }
    for order in &orders {
        end(order, &admin, &writer).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

fn may_restore(order: &RevokedKey, writer: &Writer) -> bool {
    writer.scope().is_unlimited() || *order.token == *writer.token.name
}

async fn end(order: &RevokedKey, admin: &Admin, writer: &Writer) -> Result<(), Problem> {
    let result = admin.store.restore(order).await.map_err(Problem::from);
    audit("restore", &order.subject(), None, writer, &result);
    result
}

/// The order that would stop what `identity` names now, if `writer` may give it.
fn order_for(
    identity: &Identity,
    admin: &Admin,
    rules: &Rules,
    writer: &Writer,
) -> Result<RevokedKey, Problem> {
    let Rules { keyring, policy, .. } = rules;
    let table = &admin.proxy.table;
    let now = Timestamp::now();
    let name = identity.key_name().unwrap_or_else(Name::root);
    let mut secrets = RevokedSecrets::default();
    let mut holder = identity.clone();
    if let Some(key) = keyring.key(&name) {
        writer.check_file_key(identity)?;
        secrets.add_key(key, keyring.old_secrets(&name));
    } else if let Ok(entry) = admin.proxy.find_in_table(&name, rules, now) {
        writer.check_ownership(&entry, table, policy)?;
        secrets.add_entry(&entry);
        // A thief could otherwise shield a key of the server's, by negotiating one of the same name.
        secrets.covers_servers_key = policy.server_authorizes()
            && policy.server.has_unlisted_keys
            && writer.check_file_key(identity).is_ok();
        holder = entry.holder().clone();
    } else {
        writer.check_file_key(identity)?;
    }
    if writer.check_file_key(identity).is_ok() {
        keyring.signers().filter(|it| it.name == name).for_each(|it| secrets.add_signer(it));
    }
    let is_by_name = secrets.digests.is_empty() || policy.server.server_only_keys.contains(&name);
    Ok(RevokedKey {
        id: u64::from_ne_bytes(random::bytes()),
        name,
        holder,
        secrets: (!is_by_name).then_some(secrets),
        at: now,
        reason: None,
        token: writer.token.name.as_str().into(),
        is_restored: false,
    })
}

/// Says what is odd about revoking a name whose key the proxy does not know. It fails if there can be no such key.
fn warnings(order: &RevokedKey, admin: &Admin, rules: &Rules) -> Result<Vec<String>, Problem> {
    let RevokedKey { name, holder, .. } = order;
    if order.secrets.is_none() && holder.issuer_and_subject().is_some() {
        return subject_warnings(holder, admin);
    }
    // Anyone who may negotiate can give a key the name of a principal, so the principal comes first.
    if order.secrets.is_none()
        && holder.is_principal()
        && let Ok(name) = holder.as_str().parse::<Name>()
        && (admin.proxy.table.get(&name).is_some() || rules.policy.passes_through(&name))
    {
        let key = Identity::named(&name);
        return Ok(vec![format!(
            "this is a Kerberos principal; to stop the key of that name, revoke {key}"
        )]);
    }
    let is_known = order.secrets.is_some()
        || holder.key_name().is_none()
        || rules.policy.passes_through(name)
        || admin.proxy.table.ownership(name).is_some()
        || admin.proxy.table.revoked.of_unverified(name).is_some();
    if is_known {
        return Ok(Vec::new());
    }
    let may_exist = rules.policy.server_authorizes()
        || rules.tkey.trust.is_some()
        || admin.why_files_are_not_in_force().is_some()
        || admin.store.outage().is_some();
    if !may_exist {
        return Err(Problem::new(StatusCode::NOT_FOUND, "there is no key of this name"));
    }
    Ok(vec![format!(
        "the proxy knows no key {name}, so check the spelling; any key of that name is refused"
    )])
}

fn subject_warnings(subject: &Identity, admin: &Admin) -> Result<Vec<String>, Problem> {
    if admin.proxy.table.entries().iter().any(|entry| entry.holder() == subject) {
        return Ok(Vec::new());
    }
    // This is how an identity writes a `*`.
    if subject.as_str().contains(r"\x2a") {
        let what = "a glob cannot be revoked; name each subject, or remove their grant";
        return Err(Problem::invalid("name", what));
    }
    Ok(vec![format!("the subject {subject} has no key now, so check the spelling")])
}

/// Checks that there is room for one more order. At the limit, those go that `writer` could restore and whose secrets
/// have left the table since.
async fn make_room(admin: &Admin, writer: &Writer) -> Result<(), Problem> {
    let table = &admin.proxy.table;
    let orders = table.revoked.all();
    if token_limits::check_room_to_revoke(&orders, writer).is_err() {
        let is_spent = |it: &&Arc<RevokedKey>| {
            may_restore(it, writer)
                && !it.may_be_servers()
                && table.get(&it.name).is_none_or(|entry| !it.stops(&entry))
        };
        try_join_all(orders.iter().filter(is_spent).map(|it| end(it, admin, writer))).await?;
    }
    token_limits::check_room_to_revoke(&table.revoked.all(), writer)
}

async fn put_in_force(
    order: &RevokedKey,
    admin: &Admin,
    rules: &Rules,
    writer: &Writer,
) -> Result<(), Problem> {
    // A thief can negotiate key B with stolen key A, and then delete A. Revoking A must still end B.
    let table = &admin.proxy.table;
    let in_scope = |entry: &KeyEntry| writer.check_ownership(entry, table, &rules.policy).is_ok();
    let earlier =
        table.revocations_for_earlier_keys(&order.name, in_scope, &rules.keyring, order.at);
    let saved = admin.store.revoke(order.clone()).await;
    // The keys that descend from this one must be gone for good before anyone can restore it.
    let store = admin.store.clone();
    admin.queue.compute(move || store.sweep()).await;
    saved.map_err(|error| {
        Problem::unavailable(format_args!(
            "this replica refuses the key now, but the store is down, so others do not; it is saved when the \
             store is back, and until then a restart can forget it: {error}"
        ))
    })?;
    for revocation in earlier {
        let _ = admin.store.commit(TableChange::Revoke(revocation)).await?;
    }
    Ok(())
}

/// The orders in force that were given for `identity`, as the name of a key or as a principal.
fn orders_for(identity: &Identity, admin: &Admin) -> Vec<Arc<RevokedKey>> {
    let mut orders = admin.proxy.table.revoked.all();
    orders.retain(|order| order.subject() == *identity);
    orders
}

fn audit(
    action: &str,
    name: &Identity,
    reason: Option<&str>,
    writer: &Writer,
    result: &Result<(), Problem>,
) {
    tracing::info!(
        target: audit::TARGET,
        audit = %"admin",
        %action,
        %name,
        token = %writer.token.name,
        client = %writer.client,
        reason,
        result = %if result.is_ok() { "ok" } else { "failed" },
        error = result.as_ref().err().map(|problem| &problem.detail),
        "admin"
    );
}
