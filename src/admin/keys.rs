//! The routes that act on one key. Start at [`create`]. Every change goes through
//! [`Admin::change`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::Admin;
use super::input::{self, DurationInput, NamePath};
use super::listing::{KeyView, ListedKey};
use super::problem::{PROBLEM, Problem};
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, RemovalReason, Secret};
use crate::metrics::audit;
use crate::policy::{Grant, GrantSpec};
use crate::proxy::Rules;
use crate::table::{Conflict, KeyEntry, KeyOrigin, TableChange};
use crate::time::Timestamp;
use crate::wire::Name;

const DEFAULT_OVERLAP: Duration = Duration::from_secs(3600);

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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Rotation {
    /// How long the old secret still works. The default is an hour.
    overlap: Option<DurationInput>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct KeyWithSecret {
    #[serde(flatten)]
    key: KeyView,
    /// In base64. It is shown this once.
    #[schema(value_type = String)]
    secret: Zeroizing<String>,
}

impl KeyWithSecret {
    fn of(entry: &KeyEntry) -> Json<Self> {
        Json(Self {
            key: ListedKey::Table(entry).view(Timestamp::now()),
            secret: entry.key.material.to_base64(),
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
    Extension(client): Extension<SocketAddr>,
    body: Body,
) -> Result<(StatusCode, Json<KeyWithSecret>), Problem> {
    let entry =
        input::json::<NewKey>(body).await?.build(&admin.service.proxy.rules(), Timestamp::now())?;
    admin.require_store()?;
    admin.change("create", TableChange::Insert(entry.clone()), client).await?;
    Ok((StatusCode::CREATED, KeyWithSecret::of(&entry)))
}

/// Show a key, without its secret.
#[utoipa::path(get, path = "/v1/keys/{name}", security(("token" = [])), params(("name" = String, Path)), responses(
    (status = OK, description = "The key", body = KeyView),
    (status = "4XX", description = "A bad token; 404 if there is no such key", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn show(
    State(admin): State<Arc<Admin>>,
    name: NamePath,
) -> Result<Json<KeyView>, Problem> {
    let (name, rules) = (input::path_name(name)?, admin.service.proxy.rules());
    Ok(Json(match rules.keyring.key(&name) {
        Some(key) => ListedKey::File(key, rules.keyring.old_secrets(&name)).view(Timestamp::now()),
        None => ListedKey::Table(&*admin.find(&name).await?).view(Timestamp::now()),
    }))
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
    Extension(client): Extension<SocketAddr>,
    name: NamePath,
    RawQuery(query): RawQuery,
) -> Result<StatusCode, Problem> {
    let name = input::path_name(name)?;
    let (proxy, rules) = (&admin.service.proxy, admin.service.proxy.rules());
    match query.as_deref() {
        None | Some("" | "hidden=false") => ensure_not_from_file(&name, &rules)?,
        Some("hidden=true") => {}
        Some(_) => {
            return Err(Problem::invalid("hidden", "it is the only parameter, and true or false"));
        }
    };
    let present = admin.find_stored(&name).await;
    // A thief can negotiate another key with a stolen one, delete that, and even use its name again.
    let earlier = match &present {
        Ok(entry) if entry.agreement().is_none() => Vec::new(),
        _ => proxy.table.revocations_of_earlier(&name, &rules.keyring, Timestamp::now()),
    };
    let present = if earlier.is_empty() { Some(present?) } else { present.ok() };
    let removal = present.map(|entry| TableChange::Remove(entry, RemovalReason::Revoked));
    for change in removal.into_iter().chain(earlier.into_iter().map(TableChange::Revoke)) {
        admin.change("delete", change, client).await?;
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
    Extension(client): Extension<SocketAddr>,
    name: NamePath,
    body: Body,
) -> Result<Json<KeyWithSecret>, Problem> {
    let overlap = input::json::<Rotation>(body).await?.overlap;
    let overlap =
        overlap.map_or(Ok(DEFAULT_OVERLAP), |span| span.parse("overlap", "0s", "365d"))?;
    let old = admin.find(&input::path_name(name)?).await?;
    let new = old.rotate(overlap, Timestamp::now());
    let new =
        new.ok_or_else(|| conflict("the key was negotiated; its holder negotiates the next"))?;
    admin.change("rotate", TableChange::Replace(old, new.clone()), client).await?;
    Ok(KeyWithSecret::of(&new))
}

impl NewKey {
    /// Validates the request, and makes the key's entry for the table.
    fn build(self, rules: &Rules, now: Timestamp) -> Result<Arc<KeyEntry>, Problem> {
        let name = input::name("name", &self.name)?;
        if name.is_root() || self.name.ends_with('=') {
            return Err(Problem::invalid("name", "it is the root, or looks like a secret"));
        }
        let algorithm = self.algorithm.map_or(Ok(Algorithm::DEFAULT), |text| text.parse());
        let algorithm = algorithm.map_err(|what| Problem::invalid("algorithm", what))?;
        if !rules.policy.algorithms.contains(algorithm) {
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
            self.grants.iter().flatten().enumerate().map(|(index, spec)| grant(index, spec, rules));
        let origin =
            KeyOrigin::Api { grants: grants.collect::<Result<_, _>>()?, old_secrets: Vec::new() };
        ensure_not_from_file(&name, rules)?;
        if rules.policy.passes_through(&name) {
            return Err(conflict(
                "it is in keys.passthrough or in named.conf, so the upstream owns it",
            ));
        }
        let key = Key::with_owner(
            KeyOwner::for_api_key(&name),
            &name,
            KeyMaterial::hmac(algorithm, secret),
        );
        Ok(KeyEntry::new(
            key,
            [now, lifetime.map_or(Timestamp::NEVER, |lifetime| now + lifetime)],
            origin,
        ))
    }
}

fn grant(index: usize, spec: &GrantSpec, rules: &Rules) -> Result<Grant, Problem> {
    let invalid =
        |field: &str, what: &str| Problem::invalid(format_args!("grants[{index}].{field}"), what);
    let grant = spec.parse().map_err(|(field, what)| invalid(&field, &what))?;
    match grant.upstream_key.as_ref().is_none_or(|name| rules.keyring.key(name).is_some()) {
        true => Ok(grant),
        false => Err(invalid("upstream_key", "no key of this name is in keys.files")),
    }
}

impl Admin {
    pub(super) fn require_store(&self) -> Result<(), Problem> {
        let why =
            "there is no store, so the key would be lost at a restart; set state_dir or [store]";
        let is_durable = self.service.store.is_durable();
        is_durable.then_some(()).ok_or_else(|| Problem::new(StatusCode::SERVICE_UNAVAILABLE, why))
    }

    /// Finds the valid key of this name in the table. It is an error if a file owns the name.
    async fn find(&self, name: &Name) -> Result<Arc<KeyEntry>, Problem> {
        ensure_not_from_file(name, &self.service.proxy.rules())?;
        self.find_stored(name).await
    }

    /// Finds the valid key of this name in the table, even if a file's key hides it.
    async fn find_stored(&self, name: &Name) -> Result<Arc<KeyEntry>, Problem> {
        let _ = self.service.store.refresh().await;
        let (table, rules) = (&self.service.proxy.table, self.service.proxy.rules());
        table.find(name, &rules.keyring, Timestamp::now()).map_err(|removal| {
            match (removal, self.service.store.outage()) {
                // Another replica may have the key, and 404 would read as "already revoked".
                (None, Some(error)) => unavailable(error),
                (None, None) => Problem::new(StatusCode::NOT_FOUND, "there is no key of this name"),
                (Some(removal), _) => {
                    Problem::new(StatusCode::NOT_FOUND, format_args!("the key {removal}"))
                }
            }
        })
    }

    /// Commits a change to the store, and writes its audit line whether or not it succeeds.
    async fn change(
        &self,
        action: &str,
        change: TableChange,
        client: SocketAddr,
    ) -> Result<(), Problem> {
        let name = change.name().clone();
        let grants = match &change {
            TableChange::Insert(entry) => {
                serde_json::to_string(&Vec::from_iter(entry.grants().iter().map(GrantSpec::from)))
                    .ok()
            }
            _ => None,
        };
        let result =
            self.service.store.commit(change).await.map_err(unavailable).and_then(|result| {
                result.map_err(|refusal| match refusal {
                    Conflict::Taken(_) => conflict("a key of this name exists"),
                    Conflict::Missing | Conflict::Revoked => {
                        conflict("the key was deleted or rotated a moment ago")
                    }
                    Conflict::Full => Problem::new(
                        StatusCode::INSUFFICIENT_STORAGE,
                        "the table holds limits.api_keys keys",
                    ),
                })
            });
        tracing::info!(
            target: audit::TARGET,
            audit = %"admin",
            %action,
            %name,
            %client,
            grants,
            result = %if result.is_ok() { "ok" } else { "failed" },
            error = result.as_ref().err().map(|problem| &problem.detail),
            "admin"
        );
        result
    }
}

fn ensure_not_from_file(name: &Name, rules: &Rules) -> Result<(), Problem> {
    match rules.keyring.key(name).and_then(|key| key.file.as_ref()) {
        Some(file) => {
            Err(conflict(&format!("the key belongs to {}; change it there", file.display())))
        }
        None => Ok(()),
    }
}

fn conflict(why: &str) -> Problem {
    Problem::for_field(StatusCode::CONFLICT, "name", why)
}

pub(super) fn unavailable(error: crate::store::Error) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("the store is down: {error}"))
}
