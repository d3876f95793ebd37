//! The check of the bearer token that every request under `/v1` needs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Problem;
use crate::config::http::HttpCredentials;
use crate::digest;
use crate::key::Secret;
use crate::rate::LogLimiter;

/// The state of the [`check`] middleware.
pub(super) struct TokenCheck {
    credentials: Arc<ArcSwap<HttpCredentials>>,
    log_limiter: LogLimiter,
}

impl TokenCheck {
    pub(super) fn new(credentials: Arc<ArcSwap<HttpCredentials>>) -> Arc<Self> {
        Arc::new(Self { credentials, log_limiter: LogLimiter::default() })
    }
}

/// Refuses a request under `/v1` that lacks the token. The check goes by the path and not the
/// route, so that no new route can be left open.
pub(super) async fn check(
    State(state): State<Arc<TokenCheck>>,
    Extension(client): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    if !request.uri().path().starts_with("/v1") {
        return next.run(request).await;
    }
    let Some(token) = state.credentials.load().token.clone() else {
        return Problem::new(StatusCode::FORBIDDEN, "the admin API is off; set http.token_file")
            .into_response();
    };
    if bearer(&request).is_some_and(|offered| hashed(offered) == hashed(token.expose())) {
        // The handler runs in its own task, so that a client that hangs up cannot cancel it between
        // a change and its audit line.
        let Ok(response) = tokio::spawn(next.run(request)).await else {
            return Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed")
                .into_response();
        };
        return ([(header::CACHE_CONTROL, "no-store")], response).into_response();
    }
    if let Some(suppressed) = state.log_limiter.admit(Instant::now()) {
        tracing::warn!(%client, suppressed, "an admin request has no token, or a wrong one");
    }
    let problem = Problem::new(
        StatusCode::UNAUTHORIZED,
        "send the token of http.token_file as Authorization: Bearer",
    );
    ([(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))], problem).into_response()
}

fn bearer(request: &Request) -> Option<&[u8]> {
    let (scheme, token) =
        request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim().as_bytes())
}

/// Hashes a token for comparison. Secrets compare in constant time only if their lengths are equal.
fn hashed(token: &[u8]) -> Secret {
    Secret::new(&digest::of::<32>(&[token]))
}
