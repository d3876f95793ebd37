//! The client of `POST /v1/exchange`, at which a workload's token buys a key. The agent and egress entries share it.
//!
//! Start at [`request_key`].

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::http::{Request, StatusCode, header};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

use crate::config::http;
use crate::key::{Key, Secret};
use crate::proxy::TokenSource;
use crate::tkey::resolver::NegotiatedKey;
use crate::upstream::http_client::{HttpClient, HttpLimits};
use crate::util::text;
use crate::util::time::Timestamp;

/// A key or a problem document takes well under 1 KiB.
const MAX_REPLY: usize = 64 << 10;

/// How many characters of a server's words are passed on to the log.
const MAX_QUOTE: usize = 400;

/// A bearer token, and a client that trusts the server for which it is meant.
pub struct BearerClient {
    pub http: HttpClient,
    token: Secret,
}

impl BearerClient {
    /// Reads the files as they are now. An error names the file.
    pub fn read(token_file: &Path, ca_file: Option<&Path>) -> Result<Self, String> {
        let roots = ca_file.map(|path| read(path, http::certificates)).transpose()?;
        Ok(Self { http: HttpClient { roots }, token: read(token_file, http::token)? })
    }

    /// The value of the `Authorization` header.
    pub fn authorization(&self) -> Vec<u8> {
        [b"Bearer ", self.token.expose()].concat()
    }

    /// Makes a server's `words` fit for one line of a log. A server may repeat the token that it refuses.
    pub fn quote(&self, words: &str) -> String {
        let words = words.replace(&*String::from_utf8_lossy(self.token.expose()), "[token]");
        words.chars().take(MAX_QUOTE).map(|c| if c.is_control() { ' ' } else { c }).collect()
    }
}

/// Presents the token that `source`'s file holds now, and returns the key that it buys.
pub async fn request_key(source: &TokenSource, timeout: Duration) -> Result<NegotiatedKey, String> {
    let url = &source.url;
    let client = BearerClient::read(&source.token_file, source.ca_file.as_deref())?;
    let mut body = json!({"expires_in": source.lifetime.as_secs()});
    if let Some(name) = &source.name {
        body["name"] = name.to_string().into();
    }
    let request = Request::post(format!("{url}/v1/exchange"))
        .header(header::AUTHORIZATION, client.authorization())
        .header(header::CONTENT_TYPE, "application/json")
        .body(body.to_string().into())
        .map_err(|error| format!("{url}: {error}"))?;
    let reply = client.http.send(request, HttpLimits { timeout, max_reply: MAX_REPLY }).await;
    let (status, reply) = reply.map_err(|error| format!("{url}: {error}"))?;
    if status != StatusCode::CREATED {
        return Err(format!("{url} answers {status}: {}", client.quote(&refusal(&reply))));
    }
    let issued = read_key(&reply).map_err(|what| format!("{url} answers with {what}"))?;
    match &source.name {
        Some(name) if *name != issued.key.name => {
            Err(format!("{url} answers with key {}, and not {name}", issued.key.name))
        }
        _ => Ok(issued),
    }
}

/// Reads a successful reply. No error repeats any of it, since it holds a secret.
fn read_key(reply: &[u8]) -> Result<NegotiatedKey, &'static str> {
    #[derive(Deserialize)]
    struct ExchangeReplyFields {
        name: String,
        algorithm: String,
        secret: Zeroizing<String>,
        inception: String,
        expiration: String,
    }

    let fields: ExchangeReplyFields =
        serde_json::from_slice(reply).map_err(|_| "something other than a key and its times")?;
    let name = fields.name.parse().map_err(|_| "a key whose name is no domain name")?;
    let algorithm = fields.algorithm.parse().map_err(|_| "a key of an unknown algorithm")?;
    let secret = Secret::from_base64(&fields.secret).map_err(|_| "an unreadable secret")?;
    Ok(NegotiatedKey {
        key: Arc::new(Key::new(&name, algorithm, secret)),
        inception: read_time(&fields.inception).ok_or("an inception that is not in RFC 3339")?,
        expiration: read_time(&fields.expiration).ok_or("an expiration that is not in RFC 3339")?,
    })
}

fn read_time(text: &str) -> Option<Timestamp> {
    let time = humantime::parse_rfc3339(text).ok()?;
    Some(Timestamp(time.duration_since(UNIX_EPOCH).ok()?.as_secs()))
}

/// What a problem document says, with its cause if it has one.
fn refusal(reply: &[u8]) -> String {
    let problem: serde_json::Value = serde_json::from_slice(reply).unwrap_or_default();
    match (problem["detail"].as_str(), problem["cause"].as_str()) {
        (Some(detail), Some(cause)) => format!("{cause}: {detail}"),
        (Some(detail), None) => detail.into(),
        (None, _) => "it gives no reason, and may not be a proxy's side port".into(),
    }
}

fn read<T, E: Display>(path: &Path, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T, String> {
    let in_file = |error: &dyn Display| format!("{}: {error}", path.display());
    let text = text::read(path, text::SMALL_FILE).map_err(|error| in_file(&error))?;
    parse(&text).map_err(|error| in_file(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply() -> serde_json::Value {
        json!({
            "name": "k.example", "algorithm": "hmac-sha256", "secret": "c2VjcmV0", "identity": "any",
            "inception": "1970-01-01T00:01:00Z", "expiration": "1970-01-01T00:02:00Z",
        })
    }

    #[test]
    fn a_reply_gives_the_key_and_its_times() {
        let issued = read_key(reply().to_string().as_bytes()).unwrap();
        assert_eq!(*issued.key.material.to_base64(), "c2VjcmV0");
        assert_eq!([issued.inception, issued.expiration], [Timestamp(60), Timestamp(120)]);
    }

    #[test]
    fn a_reply_with_any_bad_field_is_refused() {
        for field in ["name", "algorithm", "secret", "inception", "expiration"] {
            for value in [json!(null), json!(7), json!("a..é")] {
                let mut reply = reply();
                reply[field] = value;
                assert!(read_key(reply.to_string().as_bytes()).is_err(), "{reply}");
            }
        }
    }

    #[test]
    fn a_quote_is_one_short_line_without_the_token() {
        let client = BearerClient { http: HttpClient::default(), token: Secret::new(b"a.b.c") };
        assert_eq!(client.quote("bad\ntoken a.b.c"), "bad token [token]");
        assert_eq!(client.quote(&"é".repeat(9999)).chars().count(), MAX_QUOTE);
    }
}
