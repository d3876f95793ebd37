//! Sockets. Everything here moves bytes to and from [`crate::proxy`], and decides nothing.

pub mod client;
mod lane;
mod listen;
pub mod probe;
pub mod resolver;
pub mod tcp;
pub mod udp;

use std::sync::Arc;
use std::time::Instant;

pub use lane::Lane;
pub use listen::Listeners;

use crate::config::{Limits, Upstream};
use crate::metrics::Metrics;
use crate::proxy::Proxy;
use crate::store::Store;
use crate::time::Timestamp;

/// What every worker and connection shares.
pub struct Service {
    pub proxy: Arc<Proxy>,
    pub store: Store,
    pub metrics: Metrics,
    pub lane: Lane,
    pub upstream: Upstream,
    pub limits: Limits,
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
fn ephemeral(peer: std::net::SocketAddr) -> std::net::SocketAddr {
    match peer.is_ipv4() {
        true => (std::net::Ipv4Addr::UNSPECIFIED, 0).into(),
        false => (std::net::Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}
