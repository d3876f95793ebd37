//! A client of the admin API. Start at [`ApiClient::call`].

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::{Method, Request, StatusCode, Uri, header};
use serde_json::Value;

use super::Result;
use super::settings::FoundSettings;
use crate::admin::{LONG_TIMEOUT, MAX_BACKUP};
use crate::config::{SettingsSources, http};
use crate::key::Secret;
use crate::upstream::http_client::{HttpClient, HttpLimits};
use crate::util::text;

/// The content type and the bounds of a call.
struct CallKind {
    content_type: &'static str,
    limits: HttpLimits,
}

/// The largest reply fits a full page of keys, each with the largest grants.
const JSON: CallKind = CallKind {
    content_type: "application/json",
    limits: HttpLimits { timeout: Duration::from_secs(15), max_reply: 128 << 20 },
};

const BACKUP: CallKind = CallKind {
    content_type: "application/octet-stream",
    limits: HttpLimits { timeout: LONG_TIMEOUT, max_reply: MAX_BACKUP },
};

#[derive(clap::Args, Default)]
pub(super) struct ApiArgs {
    /// The proxy's configuration, to take the address and the token from [default: the installed service's]
    #[arg(long, short, global = true, value_name = "FILE", env = "TSIG_PROXY_CONFIG")]
    config: Option<PathBuf>,
    /// The side port [default: http.listen]
    #[arg(long, global = true, visible_alias = "http", env = "TSIG_PROXY_URL")]
    url: Option<String>,
    /// The file that holds the token [default: http.token_file]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificates to trust for https, in PEM [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

/// The address of an admin API, and the credentials to call it with.
pub(super) struct ApiClient {
    base: Uri,
    token: Secret,
    http: HttpClient,
}

impl ApiArgs {
    /// Makes a client from the flags, and takes what they leave out from the settings.
    pub(super) fn open(self) -> Result<ApiClient> {
        let given = SettingsSources::new(self.config.clone(), Vec::new());
        // The service's token must not go to another address unasked.
        if self.url.is_some() && self.config.is_none() {
            return self.open_with(&given);
        }
        let found = FoundSettings::new(given.clone());
        match found.check_access() {
            Ok(()) => self.open_with(&found.sources),
            Err(_) if self.token_file.is_some() => self.open_with(&given),
            Err(error) => Err(error),
        }
    }

    fn open_with(self, sources: &SettingsSources) -> Result<ApiClient> {
        let (listen, token_file, has_tls) = sources.side_port()?;
        let mut url = self.url.unwrap_or_else(|| reachable(listen).to_string());
        if !url.contains("://") {
            url.insert_str(0, if has_tls { "https://" } else { "http://" });
        }
        let base: Uri = url.parse().unwrap_or_default();
        let ca_file = match base.scheme_str() {
            Some("http") => None,
            Some("https") => self.ca_file,
            _ => return Err("--url: expected a URL such as http://127.0.0.1:9530".into()),
        };
        let token_file = self.token_file.or(token_file);
        let token_file = token_file.ok_or(
            "there is no token; set http.token_file in the proxy's settings, or give --token-file",
        )?;
        let roots = ca_file.map(|path| read(&path, http::certificates)).transpose()?;
        Ok(ApiClient { base, token: read(&token_file, http::token)?, http: HttpClient { roots } })
    }
}

impl ApiClient {
    /// A client of the installed service, if `found` are its settings and give a token.
    pub(super) fn of_service(found: &FoundSettings) -> Option<Self> {
        found.unit.as_ref()?;
        Self::of_settings(found)
    }

    /// A client of the proxy that runs with the settings `found`, if they give a token.
    pub(super) fn of_settings(found: &FoundSettings) -> Option<Self> {
        ApiArgs::default().open_with(&found.sources).ok()
    }

    /// Fetches every page of the keys that pass `filters`.
    pub(super) async fn list_keys(&self, filters: &[(&str, &str)]) -> Result<Vec<Value>> {
        let filters = filters.iter().map(|(field, value)| format!("&{field}={}", encode(value)));
        let first = format!("/keys?limit=1000{}", filters.collect::<String>());
        let mut keys = Vec::new();
        let mut next = Some(first.clone());
        while let Some(path) = next {
            let mut page = self.call(Method::GET, &path, None).await?;
            let listed = page.get_mut("keys").and_then(Value::as_array_mut);
            keys.append(listed.ok_or("the reply has no keys")?);
            next = page["next"].as_str().map(|after| format!("{first}&after={}", encode(after)));
        }
        Ok(keys)
    }

    /// Calls `path` under `/v1`. Returns the reply's JSON, or null if it has none.
    pub(super) async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value> {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        self.parse(&self.exchange(method, path, body.into(), &JSON).await?)
    }

    /// Sends and receives a backup, or the reply to one, which is larger and slower than all else.
    pub(super) async fn call_for_backup(&self, method: Method, body: Vec<u8>) -> Result<Bytes> {
        self.exchange(method, "/backup", body, &BACKUP).await
    }

    /// Reads a reply that is a JSON object, or empty.
    pub(super) fn parse(&self, bytes: &[u8]) -> Result<Value> {
        let reply: Value = serde_json::from_slice(bytes).unwrap_or_default();
        if reply.is_object() || bytes.is_empty() {
            Ok(reply)
        } else {
            Err(self.unexpected_reply(StatusCode::OK))
        }
    }

    /// Returns the body of a successful reply. The detail of a problem document becomes the error.
    async fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
        kind: &CallKind,
    ) -> Result<Bytes> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}/v1{path}", self.base.to_string().trim_end_matches('/')))
            .header(header::AUTHORIZATION, [b"Bearer ", self.token.expose()].concat())
            .header(header::CONTENT_TYPE, kind.content_type)
            .body(body.into())?;
        let result = self.http.send(request, kind.limits).await;
        let (status, bytes) = result.map_err(|error| format!("{}: {error}", self.base))?;
        if status.is_success() {
            return Ok(bytes);
        }
        Err(match serde_json::from_slice::<Value>(&bytes).unwrap_or_default()["detail"].as_str() {
            Some(detail) => format!("{} ({status})", detail.replace(char::is_control, " ")).into(),
            None => self.unexpected_reply(status),
        })
    }

    /// The error for a reply that the admin API would not give.
    pub(super) fn unexpected_reply(&self, status: StatusCode) -> Box<dyn std::error::Error> {
        format!("{} answers {status}, and is not the admin API", self.base).into()
    }
}

/// Reads and parses a small file. An error names the file.
pub(super) fn read<T, E: std::fmt::Display>(
    path: &Path,
    parse: impl FnOnce(&str) -> std::result::Result<T, E>,
) -> Result<T> {
    let text = text::read(path, text::SMALL_FILE)
        .map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(parse(&text).map_err(|error| format!("{}: {error}", path.display()))?)
}

/// The address at which to reach `listen`. A wildcard listener is reached on loopback.
fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        _ if !listen.ip().is_unspecified() => listen,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
    }
}

/// Percent-encodes text for a path or a query. Form encoding would make a space `+`, which a path
/// takes literally.
pub(super) fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}
