//! The metrics of `upstream.intercept`.

use prometheus::{IntCounter, IntGauge};

use super::{MetricBuilder, Metrics};

pub struct InterceptMetrics {
    pub active: IntGauge,
    pub endpoints: IntGauge,
    pub restored: IntCounter,
}

impl Metrics {
    pub fn add_interception(&self) -> prometheus::Result<InterceptMetrics> {
        let new =
            MetricBuilder { registry: self.registry.clone(), subsystem: "intercept", egress: None };
        Ok(InterceptMetrics {
            active: new
                .gauge("active", "Whether the server's traffic passes through the proxy.")?,
            endpoints: new.gauge(
                "endpoints",
                "Addresses and ports intercepted, UDP and TCP counted apart.",
            )?,
            restored: new
                .counter("restored_total", "Rules and routes put back after they were removed.")?,
        })
    }
}
