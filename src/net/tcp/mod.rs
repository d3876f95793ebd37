//! The TCP transport. Each client connection is a task, which borrows one upstream connection while
//! it has requests in flight. Start at [`TcpServer::spawn`].
//!
//! Clients never share an upstream connection at the same time. So a client that reads slowly holds
//! up no one else, and the proxy applies back-pressure just by not reading.

mod client;
mod deferred;
mod forwarder;
mod link;
mod opening;
mod pipeline;
mod pool;
mod relay;
mod socket;
mod stream;
mod upstream;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::client::ClientConnection;
use self::opening::Opening;
use self::pool::ConnectionPool;
pub use self::relay::DatagramRelay;
use crate::config::ListenerKind;
use crate::net::service::Service;
use crate::net::slots::{ConnectionState, SlotTable};
use crate::util::rate::LogLimiter;
use crate::util::share::Party;

/// The pause after a failed accept, in which an evicted connection can give up its descriptor.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(5);

/// The state that the TCP connections of one service share.
pub struct TcpServer {
    service: Arc<Service>,
    pool: ConnectionPool,
    connections: SlotTable,
    /// The connections that are in the middle of a TLS handshake.
    handshakes: SlotTable,
    tasks: TaskTracker,
    draining: CancellationToken,
}

impl TcpServer {
    /// Serves on `tasks`, which end once `draining` is cancelled and every reply is out.
    pub fn spawn(
        service: Arc<Service>,
        listeners: Vec<(std::net::TcpListener, ListenerKind)>,
        tasks: &TaskTracker,
        draining: CancellationToken,
    ) -> io::Result<DatagramRelay> {
        let server = Arc::new(Self {
            pool: ConnectionPool::default(),
            connections: SlotTable::default(),
            handshakes: SlotTable::default(),
            tasks: tasks.clone(),
            service,
            draining,
        });
        for (listener, kind) in listeners {
            tasks.spawn(server.clone().accept(TcpListener::from_std(listener)?, kind));
        }
        let relay =
            DatagramRelay { server: server.clone(), runtime: tokio::runtime::Handle::current() };
        tokio::spawn(async move { server.pool.close_idle().await });
        Ok(relay)
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, kind: ListenerKind) {
        let log_limiter = LogLimiter::default();
        loop {
            let accepted = tokio::select! {
                // Accepting comes first, so that a drain still serves the queued connections.
                biased;
                accepted = listener.accept() => accepted,
                () = self.draining.cancelled() => return,
            };
            match accepted {
                Ok((tcp, address)) => {
                    let opening = Opening::new(tcp, address);
                    let limit = self.service.limits().tcp_connections;
                    if self.connections.len() >= limit {
                        self.evict(limit, &opening.state);
                    }
                    self.tasks.spawn(ClientConnection::open(self.clone(), opening, kind));
                }
                Err(error) => {
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                        let party = Party::unverified_tcp(([0; 4], 0).into());
                        let stranger = ConnectionState::new(party, Instant::now());
                        self.evict(self.connections.len(), &stranger);
                    }
                    if let Some(suppressed) = log_limiter.admit(Instant::now()) {
                        tracing::warn!(suppressed, "cannot accept a connection: {error}");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    /// Closes connections to make room for `newcomer`. Picking them takes a pass over all, so a large
    /// table gives up several at once.
    fn evict(&self, limit: usize, newcomer: &Arc<ConnectionState>) {
        let count = self.connections.len().saturating_sub(limit) + 1 + limit / 128;
        let evicted = self.connections.evict(limit, count, newcomer, Instant::now(), |_| true);
        self.service.metrics.tcp_evictions.inc_by(evicted as u64);
    }
}
