//! Log lines for those answers of the server's that usually mean it is not set up for a gate.

use std::time::{Duration, Instant};

use crate::policy::Operation;
use crate::proxy::Report;
use crate::util::rate::LogLimiter;
use crate::wire::{Flags, Rcode};

/// Logs hints about the server's set-up, at a bounded rate.
pub(super) struct SetupHints(LogLimiter);

impl SetupHints {
    pub(super) fn new() -> Self {
        Self(LogLimiter::new(2, Duration::from_secs(60)))
    }

    pub(super) fn write(&self, Report { request, result }: &Report) {
        if request.server_authorizes || request.egress.is_some() || result.is_err() {
            return;
        }
        let hint = match (request.operation, request.details.upstream_flags.map(Flags::rcode)) {
            (Operation::Notify, Some(Rcode::REFUSED)) => {
                "the server refused a NOTIFY; unless it gets the client's address, its \
                 allow-notify must list the proxy's address or upstream key"
            }
            (Operation::Update, Some(Rcode::SERVFAIL)) => {
                "the server failed an update; if it forwards updates, its primary must know the \
                 key that they go under, which upstream.named_conf or a grant's upstream_key sees to"
            }
            _ => return,
        };
        if let Some(suppressed) = self.0.admit(Instant::now()) {
            let zone = request.question.as_ref().map(|zone| tracing::field::display(&zone.name));
            let suppressed = (suppressed > 0).then_some(suppressed);
            tracing::warn!(client = %request.peer, zone, suppressed, "{hint}");
        }
    }
}
