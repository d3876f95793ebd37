//! The metrics of `upstream.intercept`.

use prometheus::{IntCounter, IntGauge};

use super::Metrics;
use crate::proxy::{Outcome, Transport};
use crate::util::sync::lock;
use crate::wire::Opcode;

/// The state of interception, as the operator sees it.
pub struct InterceptMetrics {
    pub active: IntGauge,
    pub endpoints: IntGauge,
    pub blocked_paths: IntGauge,
    pub lapses: IntCounter,
    pub restored: IntCounter,
}

impl Metrics {
    /// Registers the metrics of interception, which exist only where it is on. `read_direct` gives the
    /// kernel's count of the queries that it has left to the server.
    pub fn add_interception(
        &self,
        mut read_direct: impl FnMut() -> Option<u64> + Send + 'static,
    ) -> prometheus::Result<InterceptMetrics> {
        let builder = self.builder("intercept", None);
        let direct =
            builder.counter("direct_total", "Queries that the kernel has left to the server.")?;
        let forwarded =
            self.request_counter(Transport::Udp, Opcode::QUERY, Outcome::Forwarded).clone();
        *lock(&self.count_direct) = Box::new(move || {
            let new = read_direct().map_or(0, |total| total.saturating_sub(direct.get()));
            direct.inc_by(new);
            forwarded.inc_by(new);
        });
        Ok(InterceptMetrics {
            active: builder
                .gauge("active", "Whether the server's traffic passes through the proxy.")?,
            endpoints: builder.gauge(
                "endpoints",
                "Addresses and ports intercepted, UDP and TCP counted apart.",
            )?,
            blocked_paths: builder.gauge(
                "blocked_paths",
                "Clients that the firewall keeps from being intercepted, counted for each endpoint.",
            )?,
            lapses: builder
                .counter("lapses_total", "Times that interception has lapsed and been taken up again.")?,
            restored: builder.counter(
                "restored_total",
                "Times that the table of upstream.fail_closed was put back after its removal.",
            )?,
        })
    }
}
