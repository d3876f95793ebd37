//! Reading the parts of an API request, with errors that name the field.

use std::time::Duration;

use axum::body::{self, Body};
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Problem;
use crate::config::values;
use crate::policy::Identity;
use crate::proxy::Rules;
use crate::wire::Name;

const MAX_BODY: usize = 64 << 10;

/// Reads a JSON object from a request's body. An empty body counts as an empty object. The content
/// type is ignored, as `curl -d` gets it wrong.
pub(super) async fn json<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let too_large = |_| {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 64 KiB, or was cut short")
    };
    let bytes = body::to_bytes(body, MAX_BODY).await.map_err(too_large)?;
    let text = match bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii() {
        [] => b"{}",
        text @ [b'{', ..] => text,
        _ => return Err(Problem::new(StatusCode::BAD_REQUEST, "the body is not a JSON object")),
    };
    let not_json = |error| {
        Problem::new(StatusCode::BAD_REQUEST, format_args!("the body is not JSON: {error}"))
    };
    let mut parser = serde_json::Deserializer::from_slice(text);
    let value = serde_path_to_error::deserialize(&mut parser).map_err(|error| {
        match error.path().to_string() {
            _ if !error.inner().is_data() => not_json(error.into_inner()),
            path if path == "." => Problem::new(StatusCode::BAD_REQUEST, error.inner()),
            path => Problem::invalid(path, error.inner()),
        }
    })?;
    parser.end().map_err(not_json).map(|()| value)
}

/// The `{name}` of a route. A rejection is kept, so that it can be reported as a [`Problem`].
pub(super) type NamePath = Result<Path<String>, PathRejection>;

pub(super) fn path_text(path: NamePath) -> Result<String, Problem> {
    Ok(path.map_err(|_| Problem::invalid("name", "it is not UTF-8"))?.0)
}

pub(super) fn path_name(path: NamePath) -> Result<Name, Problem> {
    name("name", &path_text(path)?)
}

/// The name of a key, a Kerberos principal or a token's subject.
pub(super) fn path_identity(path: NamePath, rules: &Rules) -> Result<Identity, Problem> {
    rules.parse_identity(&path_text(path)?).map_err(|what| Problem::invalid("name", what))
}

/// The name for a new key.
pub(super) fn key_name(text: &str) -> Result<Name, Problem> {
    let name = name("name", text)?;
    if name.is_root() || text.ends_with('=') {
        return Err(Problem::invalid("name", "it is the root, or looks like a secret"));
    }
    Ok(name)
}

pub(super) fn name(field: &str, text: &str) -> Result<Name, Problem> {
    text.parse().map(|name: Name| name.to_lowercase()).map_err(|what| Problem::invalid(field, what))
}

/// Seconds, or a duration with its unit, such as "90d".
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(untagged, expecting = "expected a whole number of seconds, or a duration such as \"1h\"")]
#[schema(as = Duration)]
pub(super) enum DurationInput {
    Seconds(u64),
    Text(String),
}

impl DurationInput {
    pub(super) fn parse(
        &self,
        field: &str,
        min: &'static str,
        max: &'static str,
    ) -> Result<Duration, Problem> {
        let text = match self {
            Self::Seconds(seconds) => &format!("{seconds}s"),
            Self::Text(text) => text,
        };
        // Times are kept in whole seconds, and are rounded up so that a fraction does not become
        // zero.
        let whole = |span: Duration| {
            Duration::from_secs(span.as_secs() + u64::from(span.subsec_nanos() > 0))
        };
        values::duration(min, max)(text).map(whole).map_err(|what| Problem::invalid(field, what))
    }
}
