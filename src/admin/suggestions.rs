//! The routes that suggest grants from the keys' use. Start at [`for_all`].

use std::fmt::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::caller::Caller;
use super::input::{self, NamePath};
use super::known_keys::{self, IdentitySource, KnownKey};
use super::problem::{PROBLEM, Problem};
use super::usage_view::UsageContext;
use super::{Admin, usage};
use crate::policy::{Glob, GrantSpec, Identity, KeyLimits};
use crate::store::{self, UsageRecords};
use crate::usage::suggest::{GrantContext, Suggestion, Suggestions, write_comment};
use crate::usage::{KeyUsage, WatchRecord};

const TOML: &str = "application/toml";

/// For how many identities one reply has grants. The hosts of a fleet count as none.
const MAX_IDENTITIES: usize = 20_000;

#[derive(Serialize, ToSchema)]
struct SuggestionsView {
    /// All of it as text for the settings file.
    toml: String,
    suggestions: Vec<SuggestionView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Suggestion)]
struct SuggestionView {
    #[serde(skip_serializing_if = "Option::is_none")]
    issuer: Option<String>,
    /// An identity or a glob.
    identity: String,
    /// An API key takes these as they are.
    grants: Vec<GrantSpec>,
}

/// Suggest trial grants for every key, signer and principal.
#[utoipa::path(get, path = "/v1/suggestions", operation_id = "suggest_for_all", security(("token" = [])),
    params(("format" = Option<String>, Query, description = "toml or json", example = "json")),
    responses(
        (status = OK, description = "The grants", content((String = TOML), (SuggestionsView = "application/json"))),
        (status = "4XX", description = "A bad token or parameter, or too many keys", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn for_all(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Response, Problem> {
    let is_json = wants_json(&query.unwrap_or_default())?;
    for_many(&admin, &caller, None, is_json).await
}

/// Suggest trial grants that allow what a key has done, and little more. The name can be a glob.
#[utoipa::path(get, path = "/v1/usage/{name}/grants", operation_id = "suggest_for_one", security(("token" = [])),
    params(("name" = String, Path), ("format" = Option<String>, Query, description = "toml or json", example = "json")),
    responses(
        (status = OK, description = "The grants", content((String = TOML), (SuggestionsView = "application/json"))),
        (status = "4XX", description = "A bad token or parameter; 404 if there is no such key, and no record of one", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn for_one(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
    RawQuery(query): RawQuery,
) -> Result<Response, Problem> {
    let is_json = wants_json(&query.unwrap_or_default())?;
    let asked = input::path_text(name)?;
    let invalid = |what| Problem::invalid("name", what);
    let rules = admin.proxy.rules();
    if asked.contains('*') {
        return for_many(
            &admin,
            &caller,
            Some(Glob::parse_among(&asked, &rules.policy.issuers).map_err(invalid)?),
            is_json,
        )
        .await;
    }
    let (identity, usage, watch) =
        usage::find(&admin, &caller, rules.parse_identity(&asked).map_err(invalid)?).await?;
    let context = UsageContext::new(&admin);
    let mut suggestions = Suggestions::default();
    suggestions.add(&identity, &usage, grant_context(&identity, &usage, &context));
    reply(suggestions.finish(), &watch, &context, is_json)
}

pub(super) fn wants_json(query: &str) -> Result<bool, Problem> {
    form_urlencoded::parse(query.as_bytes()).try_fold(false, |_, (field, text)| {
        match (&*field, &*text) {
            ("format", "json" | "toml") => Ok(text == "json"),
            _ => {
                Err(Problem::invalid(&field, "the only parameter is format, which is toml or json"))
            }
        }
    })
}

async fn for_many(
    admin: &Admin,
    caller: &Caller,
    glob: Option<Glob>,
    is_json: bool,
) -> Result<Response, Problem> {
    let _ = admin.store.refresh().await;
    let context = UsageContext::new(admin);
    let caller = caller.clone();
    let work = admin.usage.with_records(move |records| {
        Box::pin(async move {
            let watch = records.save().await?;
            let suggestions = collect(records, glob.as_ref(), &caller, &context).await?;
            if suggestions.count() > MAX_IDENTITIES {
                let why = format_args!(
                    "there are over {MAX_IDENTITIES} keys; ask for some at a time, by a glob"
                );
                return Ok(Err(Problem::new(StatusCode::BAD_REQUEST, why)));
            }
            Ok(reply(suggestions.finish(), &watch, &context, is_json))
        })
    });
    work.await?
}

/// Makes a suggestion for each identity that can still be used, until there are too many.
async fn collect(
    records: &mut UsageRecords,
    glob: Option<&Glob>,
    caller: &Caller,
    context: &UsageContext,
) -> Result<Suggestions, store::Error> {
    let UsageContext { proxy, rules, .. } = context;
    let mut suggestions = Suggestions::default();
    let mut seen = foldhash::HashSet::default();
    let mut offer = |identity: Identity, read: &dyn Fn() -> KeyUsage| {
        if suggestions.count() <= MAX_IDENTITIES
            && glob.is_none_or(|glob| glob.matches(&identity))
            && seen.insert(identity.clone())
            && let usage = read()
            && let known = context.known(&identity, &usage)
            && known.source != IdentitySource::Removed
            && caller.sees_use_since(
                known.holder(&identity, &usage),
                usage.first_used(),
                proxy,
                rules,
            )
            && !known_keys::is_revoked(&identity, proxy, rules)
        {
            suggestions.add(&identity, &usage, grant_context(&identity, &usage, context));
        }
    };
    records.for_each(&mut offer).await?;
    KnownKey::all(proxy, rules, caller.scope())
        .into_keys()
        .for_each(|it| offer(it, &KeyUsage::default));
    Ok(suggestions)
}

fn grant_context(identity: &Identity, usage: &KeyUsage, context: &UsageContext) -> GrantContext {
    let UsageContext { proxy, rules, .. } = context;
    let policy = &rules.policy;
    let api_key = identity.key_name().and_then(|name| known_keys::api_key(&name, proxy, rules));
    let replaced = api_key.as_ref().and_then(|entry| entry.replaced_key());
    let is_left_to_server = context.known(identity, usage).source == IdentitySource::Server;
    let is_servers = is_left_to_server
        || policy.server.shared_keys.contains_key(replaced.map_or(identity, |old| &old.identity))
        || replaced.is_some_and(|old| rules.keyring.signing_key(&old.name).is_some());
    let unseen_use = context.unseen_use(identity);
    let is_passed_through = is_left_to_server && !policy.server_authorizes();
    let mut notes = Vec::from_iter(
        unseen_use.map(|how| format!("The proxy does not see all of its use: {how}.")),
    );
    if is_passed_through {
        notes.push(
            "At a gate, no grant limits a key that is left to the server. Replace it first.".into(),
        );
    }
    if api_key.as_ref().is_some_and(|entry| entry.grants().iter().any(|grant| !grant.is_trial)) {
        notes.push("The key has grants of its own, to which these would add. Use keys edit to replace them.".into());
    }
    if api_key
        .as_ref()
        .zip(usage.first_used())
        .is_some_and(|(entry, first)| first < entry.inception)
    {
        notes.push("Some of this is the use of an earlier key of the same name.".into());
    }
    if policy.grants.any_for(identity) {
        notes.push(
            "The settings have other grants for it. Remove those when you enforce these.".into(),
        );
    }
    GrantContext {
        queries_need_grant: policy.server_authorizes() && !is_servers,
        default_key: rules.upstream_key_name().cloned(),
        key_limits: KeyLimits::strictest(
            policy
                .grants
                .of(identity, api_key.as_ref().map_or(&[], |it| it.grants()))
                .into_iter()
                .map(|grant| grant.key_limits),
        ),
        ignores_grants: is_passed_through,
        is_replacement: replaced.is_some(),
        has_unseen_use: unseen_use.is_some(),
        notes,
    }
}

fn reply(
    suggestions: Vec<Suggestion>,
    watch: &WatchRecord,
    context: &UsageContext,
    is_json: bool,
) -> Result<Response, Problem> {
    let toml = to_toml(&suggestions, watch, context).map_err(Problem::internal)?;
    if !is_json {
        return Ok(([(header::CONTENT_TYPE, TOML)], toml).into_response());
    }
    let view = |Suggestion { issuer, identity, grants, .. }| SuggestionView {
        issuer,
        identity,
        grants: grants.into_iter().map(|grant| grant.spec).collect(),
    };
    Ok(Json(SuggestionsView { toml, suggestions: suggestions.into_iter().map(view).collect() })
        .into_response())
}

fn to_toml(
    suggestions: &[Suggestion],
    watch: &WatchRecord,
    context: &UsageContext,
) -> Result<String, fmt::Error> {
    let watched = watch.watched_after(watch.since).as_secs();
    let watched =
        Duration::from_secs(if watched < 86400 { watched } else { watched - watched % 3600 });
    let mut text = String::new();
    let opening = format!(
        "These grants cover what the proxy has seen in {} of watching since {}. A client that runs less often is \
         missing. With enforce = false, a grant only logs would_refuse. Remove that line to enforce it.",
        humantime::format_duration(watched),
        watch.since
    );
    write_comment(&mut text, &opening)?;
    let policy = &context.rules.policy;
    if policy.grants.is_empty() && !policy.server_authorizes() {
        let warning = "The first grant that you enforce takes every other key's rights away, so enforce all at once.";
        write_comment(&mut text, warning)?;
    }
    suggestions.iter().try_for_each(|suggestion| write!(text, "\n{suggestion}"))?;
    Ok(text)
}
