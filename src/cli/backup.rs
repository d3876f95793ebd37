//! The files and the reports of `keys export` and `keys import`. Start at [`export`].

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use axum::http::{Method, StatusCode};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::Result;
use super::api::ApiClient;
use crate::admin::MAX_BACKUP;
use crate::store::Backup;

/// Writes a backup to `path`, or without one to standard output. Returns its length.
pub(super) async fn export(api: &ApiClient, path: Option<&Path>) -> Result<usize> {
    if path.is_none() && io::stdout().is_terminal() {
        return Err("a backup is not text; name a file, or redirect the output".into());
    }
    let backup = api.call_for_backup(Method::GET, Vec::new()).await?;
    if !Backup::has_magic(&backup) {
        return Err(api.unexpected_reply(StatusCode::OK));
    }
    match path {
        Some(path) => {
            write(path, &backup).map_err(|error| format!("{}: {error}", path.display()))?
        }
        None => io::stdout().write_all(&backup).and_then(|()| io::stdout().flush())?,
    }
    Ok(backup.len())
}

/// Imports the backup in `path`, or without one on standard input. Returns the API's report.
pub(super) async fn import(api: &ApiClient, path: Option<&Path>) -> Result<Value> {
    let mut backup = Vec::new();
    let limit = MAX_BACKUP as u64 + 1;
    match path {
        Some(path) => File::open(path)
            .and_then(|file| file.take(limit).read_to_end(&mut backup))
            .map_err(|error| format!("{}: {error}", path.display()))?,
        None => io::stdin().take(limit).read_to_end(&mut backup)?,
    };
    api.parse(&api.call_for_backup(Method::POST, backup).await?)
}

/// Fails if an import's report shows that valid keys were left out.
pub(super) fn check_report(report: &Value) -> Result {
    if report["no_room"].as_u64().is_some_and(|count| count > 0) {
        return Err("the table has no room for some keys; raise its limits and import again".into());
    }
    if report["name_taken"].as_array().is_some_and(|names| !names.is_empty()) {
        return Err("other keys have the names of some; delete those and import again".into());
    }
    Ok(())
}

/// Writes a file with mode 0600. An earlier file is replaced only by a whole new one.
fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if path.exists() && !path.is_file() {
        return File::options().write(true).open(path)?.write_all(bytes);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|error| error.error)
}
