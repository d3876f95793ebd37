//! The check of the bearer token that every request under `/v1` needs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use axum::Extension;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Problem;
use super::caller::Caller;
use crate::config::http::HttpCredentials;
use crate::metrics::audit;
use crate::util::rate::LogLimiter;

/// The state of the [`check`] middleware.
pub(super) struct TokenCheck {
    credentials: Arc<ArcSwap<HttpCredentials>>,
    unauthorized_log: LogLimiter,
    forbidden_log: LogLimiter,
}

impl TokenCheck {
    pub(super) fn new(credentials: Arc<ArcSwap<HttpCredentials>>) -> Arc<Self> {
        let log = LogLimiter::default;
        Arc::new(Self { credentials, unauthorized_log: log(), forbidden_log: log() })
    }

    fn refuse(&self, client: SocketAddr) -> Response {
        if let Some(suppressed) = self.unauthorized_log.admit(Instant::now()) {
            tracing::warn!(%client, suppressed, "an admin request has no token, or a wrong one");
        }
        let problem = Problem::new(
            StatusCode::UNAUTHORIZED,
            "send the token of http.token_file, or of an [[http.token]], as Authorization: Bearer",
        );
        problem.into_response()
    }

    /// Writes the audit line for a request that its token may not make.
    fn audit_forbidden(&self, caller: &Caller, route: &str, response: &Response) {
        let Some(suppressed) = self.forbidden_log.admit(Instant::now()) else { return };
        tracing::info!(
            target: audit::TARGET,
            audit = %"admin",
            action = route,
            token = %caller.token.name,
            client = %caller.client,
            result = %"forbidden",
            error = response.extensions().get().map(|problem: &Problem| &problem.detail),
            suppressed = (suppressed > 0).then_some(suppressed),
            "admin"
        );
    }
}

/// Refuses a request under `/v1` that lacks a token, and tells the handlers who their [`Caller`]
/// is. The check goes by the path and not the route, so that no new route can be left open.
pub(super) async fn check(
    State(state): State<Arc<TokenCheck>>,
    Extension(client): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    if !request.uri().path().starts_with("/v1") {
        return next.run(request).await;
    }
    // The exchange has a workload's token, which its handler checks.
    if request.method() == Method::POST && request.uri().path() == "/v1/exchange" {
        return finish(next.run(request)).await;
    }
    let credentials = state.credentials.load_full();
    if credentials.tokens.is_empty() {
        return Problem::forbidden("the admin API is off; set http.token_file").into_response();
    }
    let Some(token) = bearer(request.headers()).and_then(|offered| credentials.find_token(offered))
    else {
        return state.refuse(client);
    };
    let caller = Caller { token: token.clone(), client };
    request.extensions_mut().insert(caller.clone());
    let path = request.extensions().get().map_or("", MatchedPath::as_str);
    let route = format!("{} {path}", request.method());
    finish(async move {
        let response = next.run(request).await;
        if response.status() == StatusCode::FORBIDDEN {
            state.audit_forbidden(&caller, &route, &response);
        }
        response
    })
    .await
}

/// Runs `handler` in its own task, so that a client that hangs up cannot cancel it between a change and its audit
/// line.
async fn finish(handler: impl Future<Output = Response> + Send + 'static) -> Response {
    match tokio::spawn(handler).await {
        Ok(response) => ([(header::CACHE_CONTROL, "no-store")], response).into_response(),
        Err(_) => Problem::internal("the request failed").into_response(),
    }
}

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim().as_bytes())
}
