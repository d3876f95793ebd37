//! What the monitor and the failover share with the transports. Start at [`WatchedServer`].

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::health::ServerHealth;
use crate::config::Config;
use crate::metrics::{Metrics, UpstreamMetrics};
use crate::proxy::Proxy;

/// The settings that say how to probe the server, and the places where the results go.
#[derive(Clone)]
pub struct WatchedServer {
    pub proxy: Arc<Proxy>,
    pub config: Arc<ArcSwap<Config>>,
    pub health: Arc<ServerHealth>,
    pub metrics: Arc<Metrics>,
    pub upstream_metrics: UpstreamMetrics,
}

impl WatchedServer {
    /// Starts afresh after the upstream's address has changed. What the probes have shown of one
    /// server says nothing of another.
    pub fn forget_probe_results(&self) {
        self.proxy.loop_detector.set_looping(false);
        self.health.clear_outage();
        self.health.probe_requests.notify_one();
    }
}
