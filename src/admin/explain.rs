//! The route that says whether the running proxy would allow a request, and why.

use std::fmt::Display;
use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::{Extension, Json};

use super::Admin;
use super::caller::Caller;
use super::explanation::ExplanationView;
use super::problem::{PROBLEM, Problem};
use crate::config::values;
use crate::proxy::{AccessQuestion, Rules, TableKnowledge};
use crate::util::time::Timestamp;

/// Say whether a request would be allowed, and by which grant. Nothing is sent to the server.
#[utoipa::path(get, path = "/v1/explain", security(("token" = [])),
    params(
        ("operation" = String, Query, description = "query, recursion, update, transfer, notify, tkey or delegate", example = "update"),
        ("identity" = Option<String>, Query, description = "A key's name, a Kerberos principal or a token's subject; without it, the client does not sign"),
        ("from" = Option<String>, Query, description = "The client's address, with or without a port"),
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
    let question = parse(&query.unwrap_or_default(), &admin.proxy.rules())?;
    let is_behind = admin.store.refresh().await.is_err();
    let proxy = admin.proxy.clone();
    let explain = move || proxy.explain(question, TableKnowledge::Live, Timestamp::now());
    let explanation = admin.queue.compute(explain).await;
    match &explanation.key_holder {
        Some(identity) => caller.check_identity("identity", identity)?,
        None if caller.scope().keys.is_none() => {}
        None => return Err(Problem::forbidden("the token may only ask about its own keys")),
    }
    let upstream = &admin.config.load().upstream;
    let client = explanation.question.from;
    let mut view = ExplanationView::new(explanation, upstream);
    if is_behind {
        view.notes.push("the store is down, so another replica may know better".into());
    }
    if upstream.intercept().is_some() {
        let is_blocked =
            admin.paths.blocked().clients.iter().any(|path| Some(path.client) == client);
        if let Some(reason) = &admin.interception.borrow().inactive_reason {
            view.note_not_intercepted(reason, upstream);
        } else if is_blocked {
            view.note_not_intercepted("the firewall blocks this client's path", upstream);
        }
    }
    Ok(Json(view))
}

pub(super) fn parse(query: &str, rules: &Rules) -> Result<AccessQuestion, Problem> {
    let mut question = AccessQuestion::default();
    let mut action = None;
    for (field, text) in form_urlencoded::parse(query.as_bytes()) {
        let invalid = |what: &dyn Display| Problem::invalid(&field, what);
        let bad = |what: &str| invalid(&what);
        match &*field {
            "operation" => action = Some(values::one_of(&text).map_err(|what| invalid(&what))?),
            "identity" => question.identity = Some(rules.parse_identity(&text).map_err(bad)?),
            "from" => question.from = Some(AccessQuestion::parse_address(&text).map_err(bad)?),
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
