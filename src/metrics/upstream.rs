//! The metrics of the traffic to one server: the upstream, or the remote server of an egress entry.

use std::time::Duration;

use prometheus::local::LocalHistogram;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge};

use super::builder::{MetricBuilder, by_variant};
use crate::proxy::{Outcome, Transport, UpstreamError};

/// The bounds of the latency buckets in seconds, from a loopback round trip to the timeout.
const LATENCY_BUCKETS: &[f64] =
    &[0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.01, 0.05, 0.25, 1.0, 2.5];

/// The health, latency and load of one server that the proxy forwards to.
#[derive(Clone)]
pub struct UpstreamMetrics {
    pub up: IntGauge,
    pub connects: IntCounter,
    pub timeouts: IntCounter,
    ignored_replies: IntCounterVec,
    latency: Vec<Histogram>,
    in_flight: Vec<IntGauge>,
}

impl UpstreamMetrics {
    pub(super) fn new(builder: &MetricBuilder) -> prometheus::Result<Self> {
        let in_flight =
            builder.gauges("in_flight", "Requests that await the server.", &["transport"])?;
        let latency = builder.opts("latency_seconds", "Time to the server's first reply.");
        let latency = HistogramOpts::from(latency).buckets(LATENCY_BUCKETS.to_vec());
        let latency = builder.register(HistogramVec::new(latency, &["transport"]))?;
        Ok(Self {
            up: builder.gauge("up", "Whether the server answers.")?,
            connects: builder
                .counter("connects_total", "TCP connections opened to forward requests.")?,
            timeouts: builder
                .counter("timeouts_total", "Requests that got no acceptable reply in time.")?,
            ignored_replies: builder.counters(
                "ignored_replies_total",
                "Replies dropped as late, forged or damaged.",
                &["cause"],
            )?,
            latency: by_variant::<Transport, _>(&latency),
            in_flight: by_variant::<Transport, _>(&in_flight),
        })
    }

    pub fn ignored_reply(&self, error: UpstreamError) {
        self.ignored_replies.with_label_values(&[<&str>::from(error.cause())]).inc();
    }

    pub fn answered(&self, transport: Transport, latency: Duration) {
        self.latency[transport as usize].observe(latency.as_secs_f64());
    }

    /// Collects one thread's latencies in seconds, which count once they are flushed.
    pub fn local_latency(&self, transport: Transport) -> LocalHistogram {
        self.latency[transport as usize].local()
    }

    pub fn in_flight(&self, transport: Transport) -> &IntGauge {
        &self.in_flight[transport as usize]
    }
}

/// The metrics of one egress entry.
pub struct EgressMetrics {
    pub remote: UpstreamMetrics,
    /// The request counters, indexed by [`Outcome`].
    pub requests: Vec<IntCounter>,
    pub renewals: IntCounter,
    pub failed_renewals: IntCounter,
}

impl EgressMetrics {
    pub(super) fn new(builder: &MetricBuilder) -> prometheus::Result<Self> {
        let requests =
            builder.counters("requests_total", "Requests that have ended.", &["outcome"])?;
        let renewals = builder.counters(
            "renewals_total",
            "Attempts to find the server and a key for it.",
            &["result"],
        )?;
        Ok(Self {
            remote: UpstreamMetrics::new(builder)?,
            requests: by_variant::<Outcome, _>(&requests),
            renewals: renewals.with_label_values(&["success"]),
            failed_renewals: renewals.with_label_values(&["failure"]),
        })
    }
}
