//! The HTTP side port: health checks, metrics, the admin API and the status page.
//!
//! Start at [`Admin::spawn`].

mod auth;
mod backup;
mod caller;
mod explain;
mod explanation;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod input;
mod issuer_keys;
mod keys;
mod known_keys;
mod listing;
mod new_key;
mod open_ways;
mod page;
mod problem;
mod revocation;
mod server;
mod status;
mod suggestions;
mod token_exchange;
mod token_limits;
mod usage;
mod usage_view;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, middleware};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use self::backup::MAX_BACKUP;
pub use self::explanation::{ExplanationView, OutcomeView};
pub use self::issuer_keys::IssuerKeys;
use self::problem::{PROBLEM, Problem};
pub use self::server::LONG_TIMEOUT;
pub use self::usage::{SingleUsage, UsagePage};
pub use self::usage_view::{UsageView, WatchView};
use crate::config::http::HttpCredentials;
use crate::config::{Config, HttpSettings};
use crate::metrics::Metrics;
use crate::net::deferred::TaskQueue;
use crate::proxy::Proxy;
use crate::store::{Store, UsageStore};
use crate::upstream::health::ServerHealth;
use crate::upstream::monitor::Readiness;
use crate::upstream::paths::{InterceptionStatus, PathReports};

/// How long a worker may make no progress before `/healthz` fails.
const MAX_STALL: Duration = Duration::from_secs(3);

/// The state that the side port's handlers share.
pub struct Admin {
    pub proxy: Arc<Proxy>,
    pub store: Arc<Store>,
    pub usage: Arc<UsageStore>,
    /// Runs the handlers' passes over the key table, which must not hold up DNS.
    pub queue: Arc<TaskQueue>,
    pub metrics: Arc<Metrics>,
    pub config: Arc<ArcSwap<Config>>,
    pub health: Arc<ServerHealth>,
    pub paths: Arc<PathReports>,
    /// The tokens and the TLS configuration, which a reload replaces.
    pub credentials: Arc<ArcSwap<HttpCredentials>>,
    pub issuer_keys: Arc<IssuerKeys>,
    pub readiness: watch::Receiver<Readiness>,
    pub interception: watch::Receiver<InterceptionStatus>,
    /// When all workers were last seen to make progress.
    pub last_progress: watch::Receiver<Instant>,
    /// Cancelled when the proxy begins to shut down.
    pub draining: CancellationToken,
    /// Held during an export or an import.
    pub backup_lock: Mutex<()>,
}

#[derive(OpenApi)]
#[openapi(info(title = "tsig-proxy", description = "Health, metrics and the key table."))]
struct ApiDocument;

impl Admin {
    /// Starts the side port, and returns its address and its task.
    pub async fn spawn(self, http: &HttpSettings) -> io::Result<(SocketAddr, JoinHandle<()>)> {
        let (router, mut document) = OpenApiRouter::with_openapi(ApiDocument::openapi())
            .routes(routes!(health))
            .routes(routes!(ready))
            .routes(routes!(metrics))
            .routes(routes!(listing::list, keys::create))
            .routes(routes!(keys::show, keys::edit, keys::delete))
            .routes(routes!(keys::rotate))
            .routes(routes!(revocation::revoke, revocation::restore))
            .routes(routes!(token_exchange::exchange))
            .routes(routes!(usage::list))
            .routes(routes!(usage::show))
            .routes(routes!(suggestions::for_one))
            .routes(routes!(suggestions::for_all))
            .routes(routes!(backup::export, backup::import))
            .routes(routes!(status::failures))
            .routes(routes!(status::would_refuse))
            .routes(routes!(status::status))
            .routes(routes!(status::causes))
            .routes(routes!(explain::explain))
            .split_for_parts();
        document.info.license = None;
        for name in ["token", "workload"] {
            let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
            document.components.get_or_insert_default().add_security_scheme(name, bearer);
        }
        tokio::spawn(self.issuer_keys.clone().keep_fresh(self.credentials.clone()));

        let credentials = self.credentials.clone();
        let token_check = auth::TokenCheck::new(self.credentials.clone());
        let router = router
            .merge(page::routes())
            .route("/openapi.json", get(async move || Json(document)))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route"))
            .method_not_allowed_fallback(async || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route does not take this method")
            })
            .layer(middleware::from_fn_with_state(token_check, auth::check))
            .with_state(Arc::new(self));
        server::spawn(http, credentials, router).await
    }

    fn require_store(&self) -> Result<(), Problem> {
        if self.store.is_durable() {
            return Ok(());
        }
        let why =
            "there is no store, so the key would be lost at a restart; set state_dir or [store]";
        Err(Problem::unavailable(why))
    }

    fn why_files_are_not_in_force(&self) -> Option<&'static str> {
        if self.metrics.named_conf_unread.get() > 0 {
            Some("a part of named.conf cannot be read, and the log says which")
        } else if self.metrics.reload_ok.get() == 0 {
            Some("the last reload was refused, and the log says why")
        } else {
            None
        }
    }

    fn why_not_healthy(&self) -> Option<String> {
        let stall = self.last_progress.borrow().elapsed();
        (stall > MAX_STALL)
            .then(|| format!("a worker has made no progress for {} s", stall.as_secs()))
    }

    fn why_not_ready(&self) -> Option<String> {
        self.health.note_asked(Instant::now());
        let inactive_reason = self.interception.borrow().inactive_reason.clone();
        let inactive_reason = inactive_reason.or_else(|| self.why_not_healthy());
        Some(match &*self.readiness.borrow() {
            _ if self.draining.is_cancelled() => "shutting down".into(),
            _ if inactive_reason.is_some() => return inactive_reason,
            Readiness::Ready => return None,
            Readiness::Starting => "the upstream has not answered yet".into(),
            Readiness::UpstreamDown(error) => format!("upstream {error}"),
            Readiness::AwaitingZone(zone) => format!("upstream has not loaded zone {zone}"),
        })
    }
}

/// Whether the process runs, and all its workers make progress.
#[utoipa::path(get, path = "/healthz", responses(
    (status = OK, description = "They do", body = String),
    (status = SERVICE_UNAVAILABLE, description = "A worker is stuck", body = Problem, content_type = PROBLEM),
))]
async fn health(State(admin): State<Arc<Admin>>) -> Result<&'static str, Problem> {
    admin.why_not_healthy().map_or(Ok("ok\n"), |why| Err(Problem::unavailable(why)))
}

/// Whether the upstream answers and, if we intercept, its traffic passes through us.
#[utoipa::path(get, path = "/readyz", responses(
    (status = OK, description = "It does", body = String),
    (status = SERVICE_UNAVAILABLE, description = "Why not", body = Problem, content_type = PROBLEM),
))]
async fn ready(State(admin): State<Arc<Admin>>) -> Result<&'static str, Problem> {
    admin.why_not_ready().map_or(Ok("ready\n"), |why| Err(Problem::unavailable(why)))
}

/// Metrics in Prometheus' text format.
#[utoipa::path(get, path = "/metrics", responses((status = OK, description = "The metrics", body = String)))]
async fn metrics(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse, Problem> {
    admin.health.note_asked(Instant::now());
    if let Some(tls) = &admin.config.load().tls {
        admin.metrics.set_certificate_expiration(tls.expiration);
    }
    let text = admin.metrics.render(&admin.proxy).map_err(Problem::internal)?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
