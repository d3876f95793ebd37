//! The way to one server: the upstream, or the remote of an egress entry.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge};

use super::{MetricBuilder, labels};
use crate::proxy::{Outcome, Transport, UpstreamError};

/// Seconds, from a loopback round trip to the timeout.
const LATENCY_BUCKETS: &[f64] =
    &[0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.01, 0.05, 0.25, 1.0, 2.5];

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
    pub(super) fn new(new: &MetricBuilder) -> prometheus::Result<Self> {
        let in_flight =
            new.gauges("in_flight", "Requests that await the server.", &["transport"])?;
        let latency =
            HistogramOpts::from(new.opts("latency_seconds", "Time to the server's first reply."));
        let latency =
            new.keep(HistogramVec::new(latency.buckets(LATENCY_BUCKETS.to_vec()), &["transport"]))?;
        Ok(Self {
            up: new.gauge("up", "Whether the server answers.")?,
            connects: new
                .counter("connects_total", "TCP connections opened to forward requests.")?,
            timeouts: new
                .counter("timeouts_total", "Requests that got no acceptable reply in time.")?,
            ignored_replies: new.counters(
                "ignored_replies_total",
                "Replies dropped as late, forged or damaged.",
                &["cause"],
            )?,
            latency: labels::<Transport>()
                .map(|transport| latency.with_label_values(&[transport]))
                .collect(),
            in_flight: labels::<Transport>()
                .map(|transport| in_flight.with_label_values(&[transport]))
                .collect(),
        })
    }

    pub fn ignored_reply(&self, fault: UpstreamError) {
        self.ignored_replies.with_label_values(&[<&str>::from(fault.cause())]).inc();
    }

    pub fn answered(&self, transport: Transport, latency: Duration) {
        self.latency[transport as usize].observe(latency.as_secs_f64());
    }

    pub fn in_flight(&self, transport: Transport) -> &IntGauge {
        &self.in_flight[transport as usize]
    }
}

/// What an egress entry has beside its [`UpstreamMetrics`].
pub struct EgressMetrics {
    pub remote: UpstreamMetrics,

    /// By outcome.
    pub requests: Vec<IntCounter>,
    pub renewals: IntCounter,
    pub failed_renewals: IntCounter,
}

impl EgressMetrics {
    pub(super) fn new(new: &MetricBuilder) -> prometheus::Result<Self> {
        let requests = new.counters("requests_total", "Requests that have ended.", &["outcome"])?;
        let renewals = new.counters(
            "renewals_total",
            "Attempts to find the server and a key for it.",
            &["result"],
        )?;
        Ok(Self {
            remote: UpstreamMetrics::new(new)?,
            requests: labels::<Outcome>()
                .map(|outcome| requests.with_label_values(&[outcome]))
                .collect(),
            renewals: renewals.with_label_values(&["success"]),
            failed_renewals: renewals.with_label_values(&["failure"]),
        })
    }
}
