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
    let (key, _alone) = begin(&admin, &deadline)?;
    // When the store is gone for good, the table in memory is the one thing left to save.
    if let Err(error) = admin.store.refresh().await
        && !admin.store.has_been_read()
    {
        return Err(error.into());
    }
    let backup = Backup::of(&admin.proxy.table);
    let keys = backup.keys.len();
    let sealed = spawn_blocking(move || backup.seal(&key)).await.map_err(Problem::internal)?;
    let file = sealed.map_err(Problem::internal)?;
    audit("export", &writer, Ok(keys));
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
    let result = match begin(&admin, &deadline) {
        Ok((key, _alone)) => read_and_import(&admin, key, body).await,
        Err(problem) => Err(after_reading(body, problem).await),
    };
    audit("import", &writer, result.as_ref().map(|report| report.imported));
    result.map(Json)
}

/// Returns the sealing key, and a lock that keeps more than one backup out of memory.
fn begin<'a>(
    admin: &'a Admin,
    deadline: &ConnectionDeadline,
) -> Result<(Secret, MutexGuard<'a, ()>), Problem> {
    let off = "backups are off; set keys.backup_key_file to a key from `openssl rand -base64 32`";
    let key = admin.credentials.load().backup_key.clone().ok_or_else(|| Problem::forbidden(off))?;
    let busy = |_| Problem::new(StatusCode::CONFLICT, "another export or import is running");
    let alone = admin.backup_lock.try_lock().map_err(busy)?;
    deadline.extend();
    Ok((key, alone))
}

async fn read_and_import(admin: &Admin, key: Secret, body: Body) -> Result<ImportReport, Problem> {
    let file = body::to_bytes(body, MAX_BACKUP).await.map_err(|_| {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 GiB, or was cut short")
    })?;
    let backup =
        spawn_blocking(move || Backup::open(&file, &key)).await.map_err(Problem::internal)?;
    let backup = backup.map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    admin.require_store()?;
    Ok(admin.store.import(backup).await?)
}

/// Writes the audit line of an export or an import, whose `result` is the number of keys.
fn audit(action: &str, writer: &Writer, result: Result<usize, &Problem>) {
    tracing::info!(
        target: audit::TARGET,
        audit = %"admin",
        %action,
        token = %writer.token.name,
        client = %writer.client,
        keys = result.ok(),
        result = %if result.is_ok() { "ok" } else { "failed" },
        error = result.err().map(|problem| &problem.detail),
        "admin"
    );
}

/// Returns `problem` once the client has sent its body. While it sends, it would not read a refusal.
async fn after_reading(body: Body, problem: Problem) -> Problem {
    body.into_data_stream().take_while(|chunk| ready(chunk.is_ok())).count().await;
    problem
}
