//! The routes that act on one key. Start at [`create`]. Every change goes through [`commit`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::caller::{Caller, Writer};
use super::input::{self, DurationInput, NamePath};
use super::listing::{self, KeyView, ListedKey, ServersKey};
use super::new_key::{self, KeyEdit, NewKey};
use super::problem::{PROBLEM, Problem};
use super::{Admin, token_limits};
use crate::key::RemovalReason;
use crate::key::table::{Conflict, KeyEntry, ReplacedKey, TableChange};
use crate::metrics::audit;
use crate::policy::{GrantSpec, Identity};
use crate::proxy::Rules;
use crate::util::time::Timestamp;
use crate::wire::Name;

const DEFAULT_OVERLAP: Duration = Duration::from_secs(3600);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rotation {
    /// How long the old secret still works. The default is an hour.
    overlap: Option<DurationInput>,
}

impl Rotation {
    pub(super) fn overlap(self) -> Result<Duration, Problem> {
        self.overlap.map_or(Ok(DEFAULT_OVERLAP), |span| span.parse("overlap", "0s", "365d"))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct KeyWithSecret {
    #[serde(flatten)]
    key: KeyView,
    /// In base64. It is shown this once.
    #[schema(value_type = String)]
    secret: Zeroizing<String>,
    /// What keeps the key, or a part of its grants, from working.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl KeyWithSecret {
    pub(super) fn of(entry: &KeyEntry, admin: &Admin, rules: &Rules) -> Json<Self> {
        let key = ListedKey::Stored(entry).view(&admin.proxy.table.revoked, Timestamp::now());
        Json(Self {
            key,
            secret: entry.key.material.to_base64(),
            warnings: new_key::warnings(entry, rules, &admin.config.load().upstream),
        })
    }
}

/// Make a key.
#[utoipa::path(post, path = "/v1/keys", security(("token" = [])), request_body = NewKey, responses(
    (status = CREATED, description = "The key, with its secret", body = KeyWithSecret),
    (status = "4XX", description = "A bad token or field; 409 if the name is taken", body = Problem, content_type = PROBLEM),
    (status = "5XX", description = "No store, a store that is down, or a full table", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn create(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Result<(StatusCode, Json<KeyWithSecret>), Problem> {
    let request = input::json::<NewKey>(body).await;
    let rules = admin.proxy.rules();
    let writer = caller.into_writer()?;
    let made_by = writer.scope().limits_rights_without_keys().then_some(writer.token.name.as_str());
    let entry = request?.build(made_by, &rules, Timestamp::now())?;
    // The scope comes first, so that no error tells of keys outside it.
    writer.check_rights(&entry, &rules.policy)?;
    check_against_files(&entry, &rules)?;
    check_replaced_key(&entry, &rules)?;
    admin.require_store()?;
    if !writer.scope().is_unlimited() {
        token_limits::check_key(&entry, &rules)?;
        token_limits::check_share(&admin, &writer).await?;
    }
    commit(&admin, "create", TableChange::Insert(entry.clone()), &writer).await?;
    Ok((StatusCode::CREATED, KeyWithSecret::of(&entry, &admin, &rules)))
}

/// Show a key, without its secret.
#[utoipa::path(get, path = "/v1/keys/{name}", security(("token" = [])), params(("name" = String, Path)), responses(
    (status = OK, description = "The key", body = KeyView),
    (status = "4XX", description = "A bad token; 404 if there is no such key", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn show(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
) -> Result<Json<KeyView>, Problem> {
    let name = input::path_name(name)?;
    let rules = admin.proxy.rules();
    let stored = find_stored(&admin, &name, &caller).await;
    let identity = Identity::named(&name);
    let signer = rules.keyring.signers().find(|signer| signer.name == name);
    let server_keys = ServersKey::all(&admin.proxy, &rules, true);
    let servers = server_keys.iter().find(|key| *key.identity() == identity);
    let key = match (rules.keyring.key(&name), &stored, signer, servers) {
        (Some(key), ..) => ListedKey::from_file(key, &rules.keyring),
        (_, Ok(entry), ..) => ListedKey::Stored(entry),
        (_, _, Some(signer), _) => ListedKey::Signer(signer),
        (_, _, _, Some(key)) => ListedKey::Server(key),
        (_, Err(problem), ..) => return Err(problem.clone()),
    };
    caller.check_identity("name", key.holder())?;
    let mut view = [key.view(&admin.proxy.table.revoked, Timestamp::now())];
    listing::add_recorded_use(&mut view, &admin).await;
    let [view] = view;
    Ok(Json(view))
}

/// Revoke a key, and every key that descends from it.
#[utoipa::path(delete, path = "/v1/keys/{name}", security(("token" = [])),
    params(
        ("name" = String, Path),
        ("hidden" = Option<bool>, Query, description = "The stored key that a file's key of this name hides"),
    ),
    responses(
        (status = NO_CONTENT, description = "It is revoked"),
        (status = "4XX", description = "A bad token; 404; 409 if a file owns the key", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn delete(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
    RawQuery(query): RawQuery,
) -> Result<StatusCode, Problem> {
    let writer = caller.into_writer()?;
    let name = input::path_name(name)?;
    let table = &admin.proxy.table;
    let rules = admin.proxy.rules();
    match query.as_deref() {
        None | Some("" | "hidden=false") => ensure_not_from_file(&name, &rules, &writer)?,
        Some("hidden=true") => {}
        Some(_) => {
            return Err(Problem::invalid("hidden", "it is the only parameter, and true or false"));
        }
    };
    let may_revoke = |entry: &KeyEntry| writer.check_ownership(entry, table, &rules.policy);
    let present = find_stored(&admin, &name, &writer).await;
    let present = present.and_then(|entry| may_revoke(&entry).map(|()| entry));
    // A thief can negotiate key B with stolen key A, delete A, and even use A's name again. Revoking
    // the name must still end B, so the successors of earlier keys of this name are revoked too.
    let earlier = match &present {
        Ok(entry) if entry.agreement().is_none() => Vec::new(),
        _ => {
            let in_scope = |entry: &KeyEntry| may_revoke(entry).is_ok();
            table.revocations_for_earlier_keys(&name, in_scope, &rules.keyring, Timestamp::now())
        }
    };
    let present = if earlier.is_empty() { Some(present?) } else { present.ok() };
    let removal = present.map(|entry| TableChange::Remove(entry, RemovalReason::Revoked));
    for change in removal.into_iter().chain(earlier.into_iter().map(TableChange::Revoke)) {
        commit(&admin, "delete", change, &writer).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Give a key a new secret.
#[utoipa::path(post, path = "/v1/keys/{name}/rotate", security(("token" = [])), params(("name" = String, Path)),
    request_body = Option<Rotation>,
    responses(
        (status = OK, description = "The key, with its new secret", body = KeyWithSecret),
        (status = "4XX", description = "A bad token or field; 404; 409 if the key was not made here", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn rotate(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
    body: Body,
) -> Result<Json<KeyWithSecret>, Problem> {
    let request = input::json::<Rotation>(body).await;
    let rules = admin.proxy.rules();
    let writer = caller.into_writer()?;
    let overlap = request?.overlap()?;
    let name = input::path_name(name)?;
    ensure_not_from_file(&name, &rules, &writer)?;
    let old = find_stored(&admin, &name, &writer).await?;
    writer.check_rights(&old, &rules.policy)?;
    let new = old.rotate(overlap, Timestamp::now());
    let new =
        new.ok_or_else(|| conflict("the key was negotiated; its holder negotiates the next"))?;
    commit(&admin, "rotate", TableChange::Replace(old, new.clone()), &writer).await?;
    Ok(KeyWithSecret::of(&new, &admin, &rules))
}

#[derive(Serialize, ToSchema)]
pub(super) struct EditedKey {
    #[serde(flatten)]
    key: KeyView,
    /// What keeps the key, or a part of its grants, from working.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Change an API key's grants or expiration. Its secret stays.
#[utoipa::path(patch, path = "/v1/keys/{name}", security(("token" = [])), params(("name" = String, Path)),
    request_body = KeyEdit,
    responses(
        (status = OK, description = "The key", body = EditedKey),
        (status = "4XX", description = "A bad token or field; 404; 409 if the key was not made here", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn edit(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
    body: Body,
) -> Result<Json<EditedKey>, Problem> {
    let request = input::json::<KeyEdit>(body).await;
    let rules = admin.proxy.rules();
    let writer = caller.into_writer()?;
    let name = input::path_name(name)?;
    ensure_not_from_file(&name, &rules, &writer)?;
    let old = find_stored(&admin, &name, &writer).await?;
    writer.check_rights(&old, &rules.policy)?;
    let now = Timestamp::now();
    let new = request?.apply(&old, now)?;
    writer.check_rights(&new, &rules.policy)?;
    check_against_files(&new, &rules)?;
    if !writer.scope().is_unlimited() {
        token_limits::check_key(&new, &rules)?;
    }
    commit(&admin, "edit", TableChange::Replace(old, new.clone()), &writer).await?;
    Ok(Json(EditedKey {
        key: ListedKey::Stored(&new).view(&admin.proxy.table.revoked, now),
        warnings: new_key::warnings(&new, &rules, &admin.config.load().upstream),
    }))
}

/// Checks that the proxy has the key that `entry` replaces.
fn check_replaced_key(entry: &KeyEntry, rules: &Rules) -> Result<(), Problem> {
    let Some(ReplacedKey { name, .. }) = entry.replaced_key() else { return Ok(()) };
    let why = match rules.keyring.key(name).or(rules.keyring.signing_key(name)) {
        Some(_) => return Ok(()),
        None if rules.policy.passes_through(name) => {
            "the proxy has no secret to sign with for this key: it is not in upstream.named_conf, is for rndc, or differs between views"
        }
        None => "no key of this name is in keys.files or named.conf; an API key is rotated instead",
    };
    Err(Problem::invalid("replaces", why))
}

/// Checks that the files have the upstream keys of a new key, and leave its name free.
fn check_against_files(entry: &KeyEntry, rules: &Rules) -> Result<(), Problem> {
    let is_missing = |name| rules.keyring.key(name).is_none();
    let mut upstream_keys = entry.grants().iter().map(|grant| grant.upstream_key.as_deref());
    if let Some(index) = upstream_keys.position(|key| key.is_some_and(is_missing)) {
        let field = format_args!("grants[{index}].upstream_key");
        return Err(Problem::invalid(field, "no key of this name is in keys.files"));
    }
    match file_of(&entry.key.name, rules) {
        Some(file) => Err(belongs_to(file)),
        None if rules.policy.passes_through(&entry.key.name) => {
            Err(conflict("it is in keys.passthrough or in named.conf, so the upstream owns it"))
        }
        None => Ok(()),
    }
}

/// Finds the valid key of this name in the table, even if a file's key hides it. A key outside
/// the caller's scope gets the same error whether it is valid, was removed or never existed.
async fn find_stored(
    admin: &Admin,
    name: &Name,
    caller: &Caller,
) -> Result<Arc<KeyEntry>, Problem> {
    let _ = admin.store.refresh().await;
    let table = &admin.proxy.table;
    let rules = admin.proxy.rules();
    let found = table.find(name, &rules.keyring, Timestamp::now());
    let holder = match &found {
        Ok(entry) => entry.holder().clone(),
        Err(_) => table.ownership(name).map_or_else(|| Identity::named(name), |last| last.holder),
    };
    caller.check_identity("name", &holder)?;
    let not_found = |why: &str| Problem::new(StatusCode::NOT_FOUND, why);
    found.map_err(|removal| match (removal, admin.store.outage()) {
        // Another replica may have the key, and 404 would read as "already revoked".
        (None, Some(error)) => error.into(),
        (None, None) => not_found("there is no key of this name"),
        (Some(removal), _) => not_found(&format!("the key {removal}")),
    })
}

/// Commits a change to the store, and writes its audit line whether or not it succeeds.
async fn commit(
    admin: &Admin,
    action: &str,
    change: TableChange,
    writer: &Writer,
) -> Result<(), Problem> {
    let name = change.name().clone();
    let with_new_rights = match &change {
        TableChange::Insert(entry) => Some(entry.clone()),
        TableChange::Replace(old, new) if old.version.edit != new.version.edit => Some(new.clone()),
        _ => None,
    };
    let entry = with_new_rights.as_deref();
    let grants = entry.map(|it| it.grants().iter().map(GrantSpec::from).collect::<Vec<_>>());
    let expiration = entry.map(|it| it.expiration).filter(|&time| time != Timestamp::NEVER);
    let result = match admin.store.commit(change).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(Conflict::Taken(_))) => Err(conflict("a key of this name exists")),
        Ok(Err(Conflict::Missing | Conflict::Revoked)) => {
            Err(conflict("the key was deleted or changed a moment ago"))
        }
        Ok(Err(Conflict::Full)) => Err(Problem::new(
            StatusCode::INSUFFICIENT_STORAGE,
            "the table holds limits.api_keys keys",
        )),
        Err(error) => Err(error.into()),
    };
    tracing::info!(
        target: audit::TARGET,
        audit = %"admin",
        %action,
        %name,
        token = %writer.token.name,
        client = %writer.client,
        grants = grants.and_then(|grants| serde_json::to_string(&grants).ok()),
        replaces = entry.and_then(KeyEntry::replaced_key).map(|old| display(&old.name)),
        expiration = expiration.map(display),
        result = %if result.is_ok() { "ok" } else { "failed" },
        error = result.as_ref().err().map(|problem| &problem.detail),
        "admin"
    );
    result
}

fn ensure_not_from_file(name: &Name, rules: &Rules, caller: &Caller) -> Result<(), Problem> {
    let Some(file) = file_of(name, rules) else { return Ok(()) };
    caller.check_identity("name", &Identity::named(name))?;
    Err(belongs_to(file))
}

fn file_of<'a>(name: &Name, rules: &'a Rules) -> Option<&'a Path> {
    rules.keyring.key(name)?.file.as_deref().map(PathBuf::as_path)
}

fn belongs_to(file: &Path) -> Problem {
    conflict(&format!(
        "the key belongs to {}; change it there, or stop it with keys revoke",
        file.display()
    ))
}

fn conflict(why: &str) -> Problem {
    Problem::for_field(StatusCode::CONFLICT, "name", why)
}
