//! An explanation as the API gives it and the `explain` command prints it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::{FailClosed, Upstream};
use crate::policy::GrantSpec;
use crate::proxy::{AccessExplanation, AccessQuestion, ExplainedOutcome, RequestKind};

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Explanation)]
pub struct ExplanationView {
    #[serde(flatten)]
    pub outcome: OutcomeView,
    /// What the client's trial grants would do, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial: Option<OutcomeView>,
    /// Whether the server then decides, by rules or keys of its own.
    pub left_to_server: bool,
    /// Whether the request would go past the proxy, whose decision then does not count.
    pub not_intercepted: bool,
    /// The request in words, with what the question left out filled in.
    pub request: String,
    /// The key under which the request goes to the server, if the proxy signs it.
    pub upstream_key: Option<String>,
    /// What else the answer depends on.
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Outcome)]
pub struct OutcomeView {
    /// Whether the proxy lets the request through, if it comes to the proxy.
    pub allowed: bool,
    /// Why it is allowed or refused.
    pub detail: String,
    /// As in the logs. It is null if the request is allowed.
    pub cause: Option<String>,
    pub cure: Option<String>,
    /// The grant that allows the request or, if it is refused, the one that comes nearest.
    pub grant: Option<GrantSpec>,
    /// Where that grant is written.
    pub grant_place: Option<String>,
}

impl From<ExplainedOutcome> for OutcomeView {
    fn from(ExplainedOutcome { result, grant }: ExplainedOutcome) -> Self {
        let cause = result.as_ref().err().map(|failure| failure.cause());
        let (grant, grant_place) =
            grant.map(|grant| (grant.fields, grant.place.to_string())).unzip();
        Self {
            allowed: result.is_ok(),
            detail: result.map_or_else(|failure| failure.to_string(), Into::into),
            cause: cause.map(|cause| <&str>::from(cause).into()),
            cure: cause.map(|cause| cause.cure().into()),
            grant,
            grant_place,
        }
    }
}

impl ExplanationView {
    pub fn new(explanation: AccessExplanation, upstream: &Upstream) -> Self {
        let AccessExplanation { question, outcome, on_trial, upstream_key, notes, .. } =
            explanation;
        let mut view = Self {
            outcome: outcome.into(),
            trial: on_trial.map(Into::into),
            left_to_server: explanation.is_left_to_server,
            not_intercepted: false,
            request: question.to_string(),
            upstream_key: upstream_key.map(|key| key.to_string()),
            notes: notes.into_iter().map(Into::into).collect(),
        };
        if let Some(reason) = why_not_intercepted(&question, upstream) {
            view.note_not_intercepted(reason, upstream);
        }
        if upstream.direct_queries && is_ordinary_query(&question) {
            view.notes.push("over UDP, such a query goes straight to the server".into());
        }
        view
    }

    pub(super) fn note_not_intercepted(&mut self, reason: &str, upstream: &Upstream) {
        let fails_closed = upstream.intercept().is_some_and(|it| it.fail_closed != FailClosed::No);
        let effect = if fails_closed {
            "the server alone decides, unless upstream.fail_closed shuts the client out"
        } else {
            "the server alone decides"
        };
        self.not_intercepted = true;
        self.notes.push(format!("the request is not intercepted, so {effect}: {reason}"));
    }
}

fn is_ordinary_query(question: &AccessQuestion) -> bool {
    question.identity.is_none()
        && !question.is_over_tls
        && matches!(question.action, RequestKind::Query | RequestKind::Recursion)
}

/// Why the settings leave a client to the server, if they do.
fn why_not_intercepted(question: &AccessQuestion, upstream: &Upstream) -> Option<&'static str> {
    let settings = upstream.intercept()?;
    match question.from? {
        // The proxy's listener for TLS is its own.
        _ if question.is_over_tls => None,
        IpAddr::V6(address) if address.is_unicast_link_local() => Some("the address is link-local"),
        address if !settings.takes_local && is_own(address) => {
            Some("the client is on the server's own host, and upstream.intercept_local is off")
        }
        _ => None,
    }
}

#[cfg(target_os = "linux")]
fn is_own(address: IpAddr) -> bool {
    use crate::intercept::kernel::{Netlink, routes};

    let own = routes::local_addresses(&mut Netlink::new()).unwrap_or_default();
    address.is_loopback() || own.contains(&address)
}

#[cfg(not(target_os = "linux"))]
fn is_own(address: IpAddr) -> bool {
    address.is_loopback()
}
