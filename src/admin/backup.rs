//! The routes that export and import the whole key table. Start at [`export`].
//!
//! The proxy seals a backup under a key from its own settings, so the token alone reads no secret.

use std::future::ready;
use std::sync::Arc;

use axum::body::{self, Body};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use futures_util::StreamExt;
use tokio::sync::MutexGuard;
use tokio::task::spawn_blocking;

use super::Admin;
use super::caller::{Caller, Writer};
use super::keys::unavailable;
use super::problem::{PROBLEM, Problem};
use super::server::ConnectionDeadline;
use crate::key::Secret;
use crate::metrics::audit;
use crate::store::{Backup, ImportReport};

const OCTETS: &str = "application/octet-stream";

/// The size of the largest backup that is read. A table at the default limits takes about 130 MB.
pub const MAX_BACKUP: usize = 1 << 30;

/// Export every API key, negotiated key and revocation, sealed under `keys.backup_key_file`.
#[utoipa::path(get, path = "/v1/backup", security(("token" = [])), responses(
    (status = OK, description = "The backup", content_type = OCTETS),
    (status = "4XX", description = "A bad token; 403 for a token with limits, or without keys.backup_key_file; 409 during another backup", body = Problem, content_type = PROBLEM),
    (status = "5XX", description = "The store has never been read", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn export(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    Extension(deadline): Extension<ConnectionDeadline>,
) -> Result<impl IntoResponse, Problem> {
    let writer = caller.into_unlimited_writer()?;
    let (key, _alone) = admin.begin_backup(&writer, &deadline)?;
    // When the store is gone for good, the table in memory is the one thing left to save.
    let store = &admin.service.store;
    store
        .refresh()
        .await
        .or_else(|error| store.has_been_read().then_some(()).ok_or(error))
        .map_err(unavailable)?;
    let backup = Backup::of(&admin.service.proxy.table);
    let keys = backup.keys.len();
    let file =
        spawn_blocking(move || backup.seal(&key)).await.map_err(internal)?.map_err(internal)?;
    tracing::info!(target: audit::TARGET, audit = %"admin", action = %"export", token = %writer.token.name, client = %writer.client, keys, result = %"ok", "admin");
    Ok(([(header::CONTENT_TYPE, OCTETS)], file))
}

/// Add what a backup has and the table lacks. A key that the table knows as revoked stays so.
#[utoipa::path(post, path = "/v1/backup", security(("token" = [])),
    request_body(description = "A backup", content_type = OCTETS),
    responses(
        (status = OK, description = "What became of the backup's keys", body = ImportReport),
        (status = "4XX", description = "A bad token or file; 403 for a token with limits, or without keys.backup_key_file; 409 during another backup", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "No store, or a store that is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn import(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    Extension(deadline): Extension<ConnectionDeadline>,
    body: Body,
) -> Result<Json<ImportReport>, Problem> {
    let writer = match caller.into_unlimited_writer() {
        Ok(writer) => writer,
        Err(problem) => return Err(after_reading(body, problem).await),
    };
    let result = admin.import(&writer, body, &deadline).await;
    tracing::info!(
        target: audit::TARGET,
        audit = %"admin",
        action = %"import",
        token = %writer.token.name,
        client = %writer.client,
        keys = result.as_ref().ok().map(|report| report.imported),
        result = %if result.is_ok() { "ok" } else { "failed" },
        error = result.as_ref().err().map(|problem| &problem.detail),
        "admin"
    );
    result.map(Json)
}

impl Admin {
    async fn import(
        &self,
        writer: &Writer,
        body: Body,
        deadline: &ConnectionDeadline,
    ) -> Result<ImportReport, Problem> {
        let (key, _alone) = match self.begin_backup(writer, deadline) {
            Ok(begun) => begun,
            Err(problem) => return Err(after_reading(body, problem).await),
        };
        let file = body::to_bytes(body, MAX_BACKUP).await.map_err(|_| {
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 GiB, or was cut short")
        })?;
        let backup = spawn_blocking(move || Backup::open(&file, &key)).await.map_err(internal)?;
        let backup = backup.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
        self.require_store()?;
        self.service.store.import(backup).await.map_err(unavailable)
    }

    /// Returns the sealing key, and a lock that keeps more than one backup out of memory.
    fn begin_backup(
        &self,
        _: &Writer,
        deadline: &ConnectionDeadline,
    ) -> Result<(Secret, MutexGuard<'_, ()>), Problem> {
        let key = self.credentials.load().backup_key.clone().ok_or_else(|| {
            let why =
                "backups are off; set keys.backup_key_file to a key from `openssl rand -base64 32`";
            Problem::new(StatusCode::FORBIDDEN, why)
        })?;
        let alone = self.backup_lock.try_lock().map_err(|_| {
            Problem::new(StatusCode::CONFLICT, "another export or import is running")
        })?;
        deadline.extend();
        Ok((key, alone))
    }
}

/// Returns `problem` once the client has sent its body. While it sends, it would not read a refusal.
async fn after_reading(body: Body, problem: Problem) -> Problem {
    body.into_data_stream().take_while(|chunk| ready(chunk.is_ok())).count().await;
    problem
}

fn internal(error: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error)
}
