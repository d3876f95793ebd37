//! The metrics of `upstream.intercept`.

use prometheus::{IntCounter, IntGauge};

use super::builder::MetricBuilder;

/// The state of interception, as the operator sees it.
pub struct InterceptMetrics {
    pub active: IntGauge,
    pub endpoints: IntGauge,
    pub blocked_paths: IntGauge,
    pub lapses: IntCounter,
    pub restored: IntCounter,
}

impl InterceptMetrics {
    pub(super) fn new(builder: &MetricBuilder) -> prometheus::Result<Self> {
        Ok(Self {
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
                "Times that the table of upstream.fail_closed was put back after it was removed or replaced.",
            )?,
        })
    }
}
