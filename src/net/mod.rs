//! Sockets. They move clients' bytes to and from [`crate::proxy`], which decides on them, and
//! carry our own exchanges: probes, negotiations and KX look-ups.

pub mod client;
pub mod egress;
pub mod kx;
mod listen;
pub mod negotiate;
mod origin;
pub mod pace;
pub mod probe;
mod queue;
pub mod remote;
pub mod tcp;
pub mod udp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

pub use listen::{Listeners, without_ipv6};
pub use queue::TaskQueue;

use crate::config::{Limits, Upstream};
use crate::metrics::{Metrics, UpstreamMetrics};
use crate::proxy::{Exchange, Peer, Proxy, Report, Verdict};
use crate::store::Store;
use crate::time::Timestamp;
use crate::wire::Frames;

/// What the workers and connections of one set of listeners share: the main set, or an egress
/// entry's.
pub struct Service {
    pub proxy: Arc<Proxy>,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub queue: Arc<TaskQueue>,
    pub kx_resolver: Arc<kx::KxResolver>,
    pub limits: Limits,
    pub upstream: Upstream,
    pub upstream_metrics: UpstreamMetrics,
    pub egress: Option<egress::EgressSessions>,
}

impl Service {
    /// A service that shares this one's state, and forwards somewhere else.
    pub fn toward(
        &self,
        upstream: Upstream,
        upstream_metrics: UpstreamMetrics,
        egress: Option<egress::EgressSessions>,
    ) -> Self {
        Self {
            proxy: self.proxy.clone(),
            store: self.store.clone(),
            metrics: self.metrics.clone(),
            queue: self.queue.clone(),
            kx_resolver: self.kx_resolver.clone(),
            limits: self.limits,
            upstream,
            upstream_metrics,
            egress,
        }
    }

    fn admit(&self, request: &[u8], peer: Peer, now: Now, replies: &mut Frames) -> Verdict {
        let listener_state =
            self.egress.as_ref().map(|egress| egress.listener_state(&self.proxy.rules()));
        self.proxy.admit(request, peer, listener_state, now.wall, replies)
    }

    /// Takes note of a request that has ended.
    fn record(&self, report: &Report) {
        if let Some((claim, answer)) = report.replay_answer() {
            self.proxy.replay_cache.record_answer(claim, answer);
            if let Some(shared) = self.store.shared_replay_cache() {
                self.queue.spawn(shared.record_answer(claim, answer));
            }
        }
        self.metrics.record(report);
        if let Some(egress) = &self.egress {
            egress.observe(self, report);
        }
    }

    fn destination(&self, exchange: &Exchange) -> SocketAddr {
        exchange.destination().unwrap_or(self.upstream.address)
    }
}

/// Both clocks, read once for a batch of work. Deadlines never use the one that can step.
#[derive(Clone, Copy)]
struct Now {
    wall: Timestamp,
    instant: Instant,
}

impl Now {
    fn read() -> Self {
        Self { wall: Timestamp::now(), instant: Instant::now() }
    }
}

/// The wildcard address of `peer`'s family, with a port for the kernel to choose.
fn ephemeral(peer: SocketAddr) -> SocketAddr {
    match peer.is_ipv4() {
        true => (std::net::Ipv4Addr::UNSPECIFIED, 0).into(),
        false => (std::net::Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}
