//! Reads `[http]`: the side port, and who may use it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::rustls::ServerConfig;

use super::issuer::Issuer;
use super::table::SettingsTable;
pub use super::tls::certificates;
use super::{localhost, tls, values};
use crate::key::Secret;
use crate::policy::{Glob, NamePattern, TokenScope};
use crate::util::digest;
use crate::util::text::{self, Place};

/// The name of the token in `http.token_file`, as audit lines give it.
const MAIN_TOKEN: &str = "token_file";

/// The file beside the settings file that holds that token by default. The package makes it when it is first
/// installed. If its settings named the file instead, an upgrade would bring the name and not the file.
const DEFAULT_TOKEN_FILE: &str = "default-admin.token";

/// The most `[[http.token]]` entries. Each request is compared with all of them.
const MAX_TOKENS: usize = 1024;

const PAIR: tls::PairSettings = ["tls_cert_file", "tls_key_file"];

/// The side port's tokens, TLS configuration, backup key and issuers, which a reload replaces.
#[derive(Default)]
pub struct HttpCredentials {
    pub tokens: Vec<Arc<AdminToken>>,
    pub tls: Option<Arc<ServerConfig>>,
    /// The key that seals backups of the key table.
    pub backup_key: Option<Secret>,
    /// Those whose tokens can buy a key.
    pub issuers: Vec<Arc<Issuer>>,
}

impl HttpCredentials {
    /// The token that a client has `offered`.
    pub fn find_token(&self, offered: &[u8]) -> Option<&Arc<AdminToken>> {
        let offered = hashed(offered);
        self.tokens.iter().find(|token| token.digest == offered)
    }
}

/// A bearer token of the admin API, and what it may do.
pub struct AdminToken {
    pub name: String,
    pub access: TokenAccess,
    pub scope: TokenScope,
    digest: Secret,
}

/// The value of a token's `access`.
#[derive(Clone, Copy, PartialEq, strum::EnumString, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum TokenAccess {
    Read,
    Write,
}

pub(super) fn listen(section: &mut SettingsTable<'_>) -> SocketAddr {
    section.get("listen", values::address).unwrap_or(localhost(9530))
}

pub(super) fn token_file(section: &mut SettingsTable<'_>) -> Option<PathBuf> {
    section.path("token_file").or_else(|| section.beside_settings(DEFAULT_TOKEN_FILE))
}

pub(super) fn credentials(mut section: SettingsTable<'_>, issuers: &[String]) -> HttpCredentials {
    let path = token_file(&mut section);
    let main =
        path.and_then(|path| token_digest(&section, "token_file", path)).map(|digest| AdminToken {
            name: MAIN_TOKEN.into(),
            access: TokenAccess::Write,
            scope: TokenScope::default(),
            digest,
        });
    let mut tokens: Vec<_> = main.map(Arc::new).into_iter().collect();
    for (index, mut entry) in section.sections("token").enumerate() {
        let Some(token) = scoped_token(&mut entry, issuers) else { continue };
        if index == MAX_TOKENS {
            entry.error("name", format_args!("there are over {MAX_TOKENS} tokens"));
        } else if token.name == MAIN_TOKEN || tokens.iter().any(|other| other.name == token.name) {
            entry.error("name", "another token has this name");
        } else if let Some(other) = tokens.iter().find(|other| other.digest == token.digest) {
            entry.error("file", format_args!("it holds the same token as {}", other.name));
        }
        tokens.extend((index < MAX_TOKENS).then(|| Arc::new(token)));
    }
    let tls = tls::pair(&mut section, PAIR)
        .and_then(|pair| tls::server_config(&section, PAIR, pair, None));
    HttpCredentials { tokens, tls: tls.map(Arc::new), ..HttpCredentials::default() }
}

fn scoped_token(entry: &mut SettingsTable<'_>, issuers: &[String]) -> Option<AdminToken> {
    entry.require_present("name");
    let name = entry.get("name", values::plain_name);
    entry.require_present("file");
    let digest = entry.path("file").and_then(|path| token_digest(entry, "file", path));
    let access = entry.get("access", values::one_of).unwrap_or(TokenAccess::Read);
    let scope = TokenScope {
        keys: entry.non_empty_list("keys", |text| Glob::parse_among(text, issuers)),
        zones: entry.non_empty_list("zones", limit),
        names: entry.non_empty_list("names", limit),
    };
    if access == TokenAccess::Read && scope.limits_rights() {
        let what = "this limits only the rights that a token hands out, and this one only reads";
        entry.warn(if scope.zones.is_some() { "zones" } else { "names" }, what);
    }
    Some(AdminToken { name: name?, access, scope, digest: digest? })
}

/// Reads an entry of a token's `zones` or `names`.
fn limit(text: &str) -> Result<NamePattern, &'static str> {
    let pattern: NamePattern = text.parse()?;
    if pattern.ends_in_self() {
        return Err("self would limit nothing, as the token's holder chooses the key's name");
    }
    Ok(pattern)
}

fn token_digest(section: &SettingsTable<'_>, setting: &str, path: PathBuf) -> Option<Secret> {
    let text = text::read(&path, text::SMALL_FILE).map_err(|error| error.to_string());
    let token = text.and_then(|text| Ok(token(&text)?));
    let token = token.map_err(|what| section.diagnostics().error(&Place::File(path), what)).ok()?;
    if token.expose().len() < Secret::MIN_LEN {
        section.warn(setting, "the token is short enough to guess; use 32 random characters");
    }
    Some(hashed(token.expose()))
}

/// Hashes a token for comparison. Secrets compare in constant time only if their lengths are equal.
fn hashed(token: &[u8]) -> Secret {
    Secret::new(&digest::of::<32>(&[token]))
}

/// Parses the text of a token file.
pub fn token(text: &str) -> Result<Secret, &'static str> {
    match text.trim().as_bytes() {
        [] => Err("the token is empty"),
        token if token.iter().all(|&octet| octet == b' ' || octet.is_ascii_graphic()) => {
            Ok(Secret::new(token))
        }
        _ => Err("the token must be one line of printable ASCII"),
    }
}
