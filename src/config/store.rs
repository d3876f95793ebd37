//! Reads `state_dir` and `[store]`, which say where API keys and negotiated keys are kept.

use std::convert::Infallible;

use super::table::SettingsTable;
use crate::key::Secret;
use crate::store::{FILE, RedisSettings, StoreSettings};

pub(super) fn read(root: &mut SettingsTable<'_>) -> StoreSettings {
    let folder = root.unwatched_path("state_dir");
    let has_store = root.has("store");
    let section = root.section("store");
    if has_store && let Some(shared) = redis(section) {
        if folder.as_ref().is_some_and(|folder| folder.join(FILE).exists()) {
            root.warn("state_dir", "with [store], the keys that were stored here are not in use");
        }
        return StoreSettings::Shared { redis: shared.into(), state_dir: folder };
    }
    let Some(folder) = folder else { return StoreSettings::Memory };
    if folder.exists() && !folder.is_dir() {
        root.error("state_dir", "it is not a folder");
    }
    StoreSettings::Embedded(folder)
}

/// Parses the text of a file with a key for AES-256.
pub(super) fn sealing_key(text: &str) -> Result<Secret, &'static str> {
    let key = Secret::from_base64(text).ok().filter(|key| key.expose().len() == 32);
    key.ok_or("expected 32 octets in base64, as from `openssl rand -base64 32`")
}

fn redis(mut section: SettingsTable<'_>) -> Option<RedisSettings> {
    section.require_present("url");
    section.require_present("encryption_key_file");
    section.require_together("cert_file", "key_file");
    let urls = section.list("url", |url| Ok::<_, Infallible>(Secret::new(url.as_bytes())));
    let encryption_key = section.file("encryption_key_file", sealing_key);
    let [sentinel_master, sentinel_username, prefix] =
        ["sentinel_master", "sentinel_username", "prefix"].map(|key| section.get(key, str::parse));
    let [password_file, sentinel_password_file, ca_file, cert_file, key_file] =
        ["password_file", "sentinel_password_file", "ca_file", "cert_file", "key_file"]
            .map(|key| section.unwatched_path(key));
    let shared = RedisSettings {
        urls: urls?,
        sentinel_master,
        sentinel_username,
        password_file,
        sentinel_password_file,
        ca_file,
        identity_files: cert_file.zip(key_file).map(Into::into),
        prefix: prefix.unwrap_or_else(|| "tsig-proxy:".into()),
        encryption_key: encryption_key?,
    };
    shared.check().map_err(|error| section.error("url", error)).ok().map(|()| shared)
}
