//! The routes that say how the proxy is doing, and what has gone wrong. Start at [`status`].

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use prometheus::core::Collector;
use serde::Serialize;
use strum::VariantArray;
use utoipa::ToSchema;

use super::caller::Caller;
use super::problem::{PROBLEM, Problem};
use super::{Admin, Readiness};
use crate::metrics::{FailureGroup, FailureRecorder, Sample};
use crate::proxy::Cause;
use crate::upstream::paths;
use crate::util::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    version: &'static str,
    /// The proxy's clock.
    time: String,
    /// The name of the token that asks.
    token: String,
    /// Whether that token sees only its own keys and their failures. `history` counts everyone all the same.
    own_keys_only: bool,
    /// The proxy, the server, the store, the settings and, if it is on, interception.
    checks: Vec<Check>,
    /// The counts of the last half hour, the oldest first. The last are the current ones.
    history: Vec<Sample>,
}

#[derive(Serialize, ToSchema)]
struct Check {
    name: &'static str,
    ok: bool,
    detail: String,
}

impl Check {
    fn new(name: &'static str, when_ok: &str, fault: Option<String>) -> Self {
        Self { name, ok: fault.is_none(), detail: fault.unwrap_or_else(|| when_ok.into()) }
    }
}

/// Whether the proxy and the server are well, and how many requests they have had.
#[utoipa::path(get, path = "/v1/status", security(("token" = [])), responses(
    (status = OK, description = "The status", body = Status),
    (status = "4XX", description = "No token or a wrong one", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn status(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
) -> Json<Status> {
    let Admin { metrics, store, .. } = &*admin;
    let stored = if store.is_durable() {
        "takes changes"
    } else {
        "none is set; negotiated keys end with the process"
    };
    let reload_fault = admin.why_files_are_not_in_force().map(Into::into);
    let mut checks = vec![
        Check::new("proxy", "ready", admin.why_not_ready().map(|why| format!("not ready: {why}"))),
        Check::new("server", "answers", server_fault(&admin)),
        Check::new("store", stored, store.outage().map(|error| error.to_string())),
        Check::new("settings", "the files on disk are in force", reload_fault),
    ];
    if admin.config.load().upstream.intercept().is_some() {
        let fault = admin.interception.borrow().inactive_reason.clone();
        let fault = fault.or_else(|| paths::describe_blocked(&admin.paths.blocked().clients));
        checks.push(Check::new("interception", "no path is known to be blocked", fault));
    }
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        time: Timestamp::now().to_string(),
        token: caller.token.name.clone(),
        own_keys_only: caller.scope().keys.is_some(),
        checks,
        history: metrics.history(),
    })
}

fn server_fault(admin: &Admin) -> Option<String> {
    let families = admin.metrics.upstream_key_accepted.collect();
    let mut probes = families.iter().flat_map(|family| family.get_metric());
    match &*admin.readiness.borrow() {
        Readiness::Starting => Some("has not answered yet".into()),
        Readiness::UpstreamDown(error) => Some(error.to_string()),
        Readiness::AwaitingZone(zone) => Some(format!("has not loaded zone {zone}")),
        Readiness::Ready => probes
            .any(|probe| probe.get_gauge().get_value() == 0.0)
            .then(|| "answers, but does not accept an upstream key".into()),
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Failures {
    failures: Vec<FailureView>,
}

impl Failures {
    fn of(recorder: &FailureRecorder, is_visible: impl Fn(&FailureGroup) -> bool) -> Json<Self> {
        let groups = recorder.recent();
        let visible = groups.iter().filter(|group| is_visible(group));
        Json(Self { failures: visible.map(Into::into).collect() })
    }
}

/// The requests of one key from one address that were refused, failed or were dropped with one cause. The other
/// fields are those of the latest.
#[derive(Serialize, ToSchema)]
#[schema(as = Failure)]
struct FailureView {
    time: String,
    /// When the first of them was.
    since: String,
    count: u64,
    client: String,
    /// The egress listener that it came to.
    #[serde(skip_serializing_if = "Option::is_none")]
    egress: Option<String>,
    transport: &'static str,
    operation: &'static str,
    question: Option<String>,
    /// The key that the request claimed.
    key: Option<String>,
    /// Present if its signature verified.
    identity: Option<String>,
    cause: &'static str,
    detail: String,
    /// How many have no entry of their own, which is one less than `count`.
    suppressed: u64,
}

impl From<&FailureGroup> for FailureView {
    fn from(group: &FailureGroup) -> Self {
        Self {
            time: group.latest.to_string(),
            since: group.first.to_string(),
            count: group.count,
            client: group.peer.to_string(),
            egress: group.egress.map(|listen| listen.to_string()),
            transport: group.peer.transport_name(),
            operation: group.operation,
            question: group.question.as_ref().map(ToString::to_string),
            key: group.key().map(ToString::to_string),
            identity: group.identity.as_ref().map(ToString::to_string),
            cause: group.failure.cause().into(),
            detail: group.failure.to_string(),
            suppressed: group.count - 1,
        }
    }
}

/// The latest failures, by key, address and cause, newest first.
#[utoipa::path(get, path = "/v1/failures", security(("token" = [])), responses(
    (status = OK, description = "Up to 256 groups of failures", body = Failures),
    (status = "4XX", description = "No token or a wrong one", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn failures(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
) -> Json<Failures> {
    let keyring = &admin.proxy.rules().keyring;
    let scope = caller.scope();
    Failures::of(&admin.metrics.failures, |group| {
        let holder = group.key_holder(&admin.proxy.table, keyring);
        scope.keys.is_none() || holder.is_some_and(|holder| scope.has_keys_of(&holder))
    })
}

/// The latest requests that trial grants would have refused, grouped as failures are.
#[utoipa::path(get, path = "/v1/would-refuse", security(("token" = [])), responses(
    (status = OK, description = "Up to 256 groups of requests", body = Failures),
    (status = "4XX", description = "No token or a wrong one", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn would_refuse(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
) -> Json<Failures> {
    let rules = admin.proxy.rules();
    // These requests have been served, so they are a part of their keys' use.
    Failures::of(&admin.metrics.would_refuse, |group| {
        match group.key_holder(&admin.proxy.table, &rules.keyring) {
            Some(holder) => caller.sees_use_since(&holder, Some(group.first), &admin.proxy, &rules),
            None => caller.scope().is_unlimited(),
        }
    })
}

#[derive(Serialize, ToSchema)]
pub(super) struct Causes {
    /// What to try first, by cause.
    cures: BTreeMap<&'static str, &'static str>,
}

/// Every cause of a failure, with its cure.
#[utoipa::path(get, path = "/v1/causes", security(("token" = [])), responses(
    (status = OK, description = "The causes", body = Causes),
    (status = "4XX", description = "No token or a wrong one", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn causes() -> Json<Causes> {
    let cures = Cause::VARIANTS.iter().map(|&cause| (cause.into(), cause.cure())).collect();
    Json(Causes { cures })
}
