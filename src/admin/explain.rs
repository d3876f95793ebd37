//! The route that says whether the running proxy would allow a request, and why.

use std::fmt::Display;
use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::Admin;
use super::caller::Caller;
use super::problem::{PROBLEM, Problem};
use crate::config::values;
use crate::policy::GrantSpec;
use crate::proxy::{AccessExplanation, AccessQuestion};
use crate::util::time::Timestamp;

#[derive(Serialize, ToSchema)]
#[schema(as = Explanation)]
pub(super) struct ExplanationView {
    allowed: bool,
    /// The request in words, with what the question left out filled in.
    request: String,
    /// Why it is allowed or refused.
    detail: String,
    /// As in the logs. It is null if the request is allowed.
    cause: Option<&'static str>,
    cure: Option<&'static str>,
    /// The grant that allows the request or, if it is refused, the one that comes nearest.
    grant: Option<GrantSpec>,
    /// Where that grant is written.
    grant_place: Option<String>,
    /// The key under which the request goes to the server, if the proxy signs it.
    upstream_key: Option<String>,
    /// What else the answer depends on.
    notes: Vec<&'static str>,
}

/// Say whether a request would be allowed, and by which grant. Nothing is sent to the server.
#[utoipa::path(get, path = "/v1/explain", security(("token" = [])),
    params(
        ("operation" = String, Query, description = "query, recursion, update, transfer, notify, tkey or delegate", example = "update"),
        ("identity" = Option<String>, Query, description = "A key's name or a Kerberos principal; without it, the client does not sign"),
        ("from" = Option<String>, Query, description = "The client's address"),
        ("zone" = Option<String>, Query, example = "example.com"),
        ("name" = Option<String>, Query, description = "The record's name, or the host to delegate for"),
        ("type" = Option<String>, Query, description = "The record's type; without it, an update deletes every type"),
        ("target" = Option<String>, Query, description = "What a PTR or SRV record points at"),
        ("delete" = Option<bool>, Query, description = "The update deletes the records, and does not add one"),
        ("tls" = Option<bool>, Query, description = "The client uses TLS"),
    ),
    responses(
        (status = OK, description = "The decision, whether it allows or refuses", body = ExplanationView),
        (status = "4XX", description = "A bad token or parameter; 403 for a client outside the token's keys", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn explain(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Json<ExplanationView>, Problem> {
    let question = parse(&query.unwrap_or_default())?;
    let _ = admin.store.refresh().await;
    let proxy = admin.proxy.clone();
    let explain = move || proxy.explain(question, Timestamp::now());
    let AccessExplanation { question, result, grant, upstream_key, notes, key_holder } =
        admin.queue.compute(explain).await;
    match &key_holder {
        Some(identity) => caller.check_identity("identity", identity)?,
        None if caller.scope().keys.is_none() => {}
        None => return Err(Problem::forbidden("the token may only ask about its own keys")),
    }
    let cause = result.as_ref().err().map(|failure| failure.cause());
    let (grant, grant_place) = grant.map(|grant| (grant.fields, grant.place.to_string())).unzip();
    Ok(Json(ExplanationView {
        allowed: result.is_ok(),
        request: question.to_string(),
        detail: result.map_or_else(|failure| failure.to_string(), Into::into),
        cause: cause.map(Into::into),
        cure: cause.map(|cause| cause.cure()),
        grant,
        grant_place,
        upstream_key: upstream_key.map(|key| key.to_string()),
        notes,
    }))
}

pub(super) fn parse(query: &str) -> Result<AccessQuestion, Problem> {
    let mut question = AccessQuestion::default();
    let mut action = None;
    for (field, text) in form_urlencoded::parse(query.as_bytes()) {
        let invalid = |what: &dyn Display| Problem::invalid(&field, what);
        let bad = |what: &str| invalid(&what);
        match &*field {
            "operation" => action = Some(values::one_of(&text).map_err(|what| invalid(&what))?),
            "identity" => question.identity = Some(text.parse().map_err(bad)?),
            "from" => question.from = Some(text.parse().map_err(|what| invalid(&what))?),
            "zone" => question.zone = Some(text.parse().map_err(bad)?),
            "name" => question.name = Some(text.parse().map_err(bad)?),
            "type" => question.rtype = Some(text.parse().map_err(bad)?),
            "target" => question.target = Some(text.parse().map_err(bad)?),
            "delete" => question.deletes = values::boolean(&text).map_err(bad)?,
            "tls" => question.is_over_tls = values::boolean(&text).map_err(bad)?,
            _ => {
                return Err(bad(
                    "unknown parameter; there are operation, identity, from, zone, name, type, target, delete and tls",
                ));
            }
        }
    }
    question.action = action.ok_or_else(|| Problem::invalid("operation", "it is required"))?;
    question.check().map_err(|(field, what)| Problem::invalid(field, what))?;
    Ok(question)
}
