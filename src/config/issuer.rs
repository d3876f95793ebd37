//! Reads `[[issuer]]`, which says whose tokens can buy a key. Start at [`read`].

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::http::Uri;
use rustls_pki_types::CertificateDer;

use super::table::SettingsTable;
use super::{tls, values};
use crate::key::jwt::{KeySet, UnverifiedToken};
use crate::key::{RootCredential, RootKind};
use crate::util::{digest, text};

/// The most entries. Each has its keys fetched on its own.
const MAX_ISSUERS: usize = 64;

pub struct Issuer {
    pub name: String,
    /// The `iss` of its tokens.
    pub url: String,
    pub audience: String,
    pub keys: IssuerKeySource,
}

pub enum IssuerKeySource {
    File(Arc<KeySet>),
    Remote(RemoteKeys),
}

/// How an issuer's keys are fetched.
#[derive(Clone, PartialEq)]
pub struct RemoteKeys {
    pub url: Uri,
    /// Whether `url` is that of the discovery document, which names that of the keys.
    pub is_discovery: bool,
    pub roots: Option<Vec<CertificateDer<'static>>>,
    /// A file with a bearer to send. It is read for each request, as Kubernetes replaces it every hour.
    pub token_file: Option<PathBuf>,
}

impl Issuer {
    /// The root of the keys that its tokens buy. They end if the entry goes, or comes to mean another issuer.
    pub fn root(&self) -> RootCredential {
        let fields = [&self.name, &self.url, &self.audience].map(String::as_bytes);
        RootCredential { kind: RootKind::Issuer, fingerprint: digest::of(&fields) }
    }
}

/// Returns the entries, and the names of all of them, even those that have an error.
pub(super) fn read(root: &mut SettingsTable<'_>) -> (Vec<Arc<Issuer>>, Vec<String>) {
    let mut issuers = Vec::<Arc<Issuer>>::new();
    let mut names = Vec::new();
    for mut entry in root.sections("issuer") {
        entry.require_present("name");
        let name = entry.get("name", values::plain_name);
        if names.len() == MAX_ISSUERS {
            entry.error("name", format_args!("there are over {MAX_ISSUERS} issuers"));
        } else if name.as_ref().is_some_and(|name| names.contains(name)) {
            entry.error("name", "another issuer has this name");
        }
        names.extend(name.clone());
        let Some(issuer) = issuer(&mut entry, name) else { continue };
        let is_same =
            |other: &&Arc<Issuer>| other.url == issuer.url && other.audience == issuer.audience;
        if let Some(other) = issuers.iter().find(is_same) {
            let what =
                format_args!("issuer {} has the same one; give each its own audience", other.name);
            entry.error("url", what);
        }
        issuers.push(Arc::new(issuer));
    }
    (issuers, names)
}

fn issuer(entry: &mut SettingsTable<'_>, name: Option<String>) -> Option<Issuer> {
    let non_empty =
        |text: &str| if text.is_empty() { Err("it is empty") } else { Ok(text.to_owned()) };
    entry.require_present("audience");
    let audience = entry.get("audience", non_empty);
    if !entry.has("token_file") {
        entry.require_present("url");
    }
    let url = entry.get("url", non_empty);
    let token_file = entry.unwatched_path("token_file");
    let roots = entry.file("ca_file", tls::certificates);
    let jwks_url = entry.get("jwks_url", fetchable_url);
    let from_file = entry.file("jwks_file", key_set);
    if entry.was_set("jwks_file") && entry.was_set("jwks_url") {
        entry.error("jwks_url", "give either this or jwks_file");
    }
    let url = match &token_file {
        Some(path) if !entry.was_set("url") => {
            own_issuer(path).map_err(|what| entry.error("token_file", what)).ok()?
        }
        _ => url?,
    };
    let keys = if entry.was_set("jwks_file") {
        IssuerKeySource::File(Arc::new(from_file?))
    } else if entry.was_set("jwks_url") {
        IssuerKeySource::Remote(RemoteKeys {
            url: jwks_url?,
            is_discovery: false,
            roots,
            token_file,
        })
    } else {
        let discovery = format!("{}/.well-known/openid-configuration", url.trim_end_matches('/'));
        let advise =
            |what| entry.error("url", format_args!("{what}; or give jwks_file or jwks_url"));
        let url = fetchable_url(&discovery).map_err(advise).ok()?;
        IssuerKeySource::Remote(RemoteKeys { url, is_discovery: true, roots, token_file })
    };
    Some(Issuer { name: name?, url, audience: audience?, keys })
}

fn key_set(text: &str) -> Result<KeySet, &'static str> {
    let keys = KeySet::parse(text.as_bytes())?;
    keys.check_usable().map(|()| keys)
}

/// The `iss` of the proxy's own token, which in a pod is the cluster's issuer.
fn own_issuer(token_file: &Path) -> Result<String, String> {
    let fault =
        |what: &dyn std::fmt::Display| format!("without url, the issuer is this token's: {what}");
    let text = text::read(token_file, text::SMALL_FILE).map_err(|error| fault(&error))?;
    let token = UnverifiedToken::read(text.trim().as_bytes()).map_err(|error| fault(&error))?;
    Ok(token.issuer().into())
}

/// Parses a URL from which keys can be trusted. Without TLS, anyone on the path could supply their own.
pub fn fetchable_url(text: &str) -> Result<Uri, &'static str> {
    let url: Uri = text.parse().unwrap_or_default();
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local =
        host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    match url.scheme_str() {
        _ if url.authority().is_some_and(|it| it.as_str().contains('@')) => {
            Err("the URL must not have a user")
        }
        Some("https") => Ok(url),
        Some("http") if is_local => Ok(url),
        _ => Err("expected a URL that begins with https://, or with http:// on loopback"),
    }
}
