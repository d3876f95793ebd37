//! The metrics of `upstream.intercept`.

use prometheus::{IntCounter, IntGauge};

use super::{MetricBuilder, Metrics};

/// The state of interception, as the operator sees it.
pub struct InterceptMetrics {
    pub active: IntGauge,
    pub endpoints: IntGauge,
    pub restored: IntCounter,
}

impl Metrics {
    /// Registers the metrics of interception, which exist only where it is on.
    pub fn add_interception(&self) -> prometheus::Result<InterceptMetrics> {
        let builder =
            MetricBuilder { registry: self.registry.clone(), subsystem: "intercept", egress: None };
        Ok(InterceptMetrics {
            active: builder
                .gauge("active", "Whether the server's traffic passes through the proxy.")?,
            endpoints: builder.gauge(
                "endpoints",
                "Addresses and ports intercepted, UDP and TCP counted apart.",
            )?,
            restored: builder
                .counter("restored_total", "Rules and routes put back after they were removed.")?,
        })
    }
}
