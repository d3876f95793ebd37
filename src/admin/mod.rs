//! The HTTP side port.

mod problem;
mod server;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::problem::Problem;
use crate::config::Http;
use crate::net::Service;
use crate::proxy::Fault;

pub struct Admin {
    pub service: Arc<Service>,
    pub readiness: watch::Receiver<Readiness>,
    pub draining: CancellationToken,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Readiness {
    Starting,
    Ready,
    UpstreamDown(Fault),
}

impl Admin {
    /// Serves for as long as the runtime lives, so that a drain can be watched.
    pub async fn spawn(self, http: &Http) -> io::Result<SocketAddr> {
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route"))
            .method_not_allowed_fallback(async || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route does not take this method")
            })
            .with_state(Arc::new(self));
        server::spawn(http, router).await
    }
}

async fn ready(State(admin): State<Arc<Admin>>) -> Result<&'static str, Problem> {
    let why = match *admin.readiness.borrow() {
        _ if admin.draining.is_cancelled() => "shutting down".into(),
        Readiness::Ready => return Ok("ready\n"),
        Readiness::Starting => "the upstream has not answered yet".into(),
        Readiness::UpstreamDown(fault) => format!("upstream {fault}"),
    };
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why))
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse, Problem> {
    let text = admin.service.metrics.render(&admin.service.proxy);
    let text = text.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
