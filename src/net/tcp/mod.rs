//! The TCP transport. Each client connection is a task, which borrows one upstream connection while
//! it has requests in flight. Start at [`TcpServer::spawn`].
//!
//! Clients never share an upstream connection at the same time. So a client that reads slowly holds
//! up no one else, and the proxy applies back-pressure just by not reading.

mod client;
mod connections;
mod deferred;
mod forwarder;
mod pool;
mod stream;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::client::ClientConnection;
use self::connections::ConnectionTable;
use self::pool::ConnectionPool;
use crate::rate::LogLimiter;
use crate::service::Service;

/// The pause after a failed accept, in which an evicted connection can give up its descriptor.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(5);

/// The state that the TCP connections of one service share.
pub struct TcpServer {
    service: Arc<Service>,
    pool: ConnectionPool,
    connections: ConnectionTable,
    transfers: Arc<Semaphore>,
    draining: CancellationToken,
}

impl TcpServer {
    /// Serves on `tasks`, which end once `draining` is cancelled and every reply is out.
    pub fn spawn(
        service: Arc<Service>,
        listeners: Vec<std::net::TcpListener>,
        tasks: &TaskTracker,
        draining: CancellationToken,
    ) -> io::Result<()> {
        let server = Arc::new(Self {
            pool: ConnectionPool::default(),
            connections: ConnectionTable::new(service.limits.tcp_connections),
            transfers: Arc::new(Semaphore::new(service.limits.transfers)),
            service,
            draining,
        });
        for listener in listeners {
            tasks.spawn(server.clone().accept(TcpListener::from_std(listener)?, tasks.clone()));
        }
        tokio::spawn(async move { server.pool.close_idle().await });
        Ok(())
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, tasks: TaskTracker) {
        let log_limiter = LogLimiter::default();
        loop {
            let accepted = tokio::select! {
                // Accepting comes first, so that a drain still serves the queued connections.
                biased;
                accepted = listener.accept() => accepted,
                () = self.draining.cancelled() => return,
            };
            match accepted {
                Ok((socket, address)) => {
                    if self.connections.is_full() {
                        self.evict();
                    }
                    let slot = self.connections.add();
                    tasks.spawn(ClientConnection::new(self.clone(), socket, address, slot).run());
                }
                Err(error) => {
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                        self.evict();
                    }
                    if let Some(suppressed) = log_limiter.admit(Instant::now()) {
                        tracing::warn!(suppressed, "cannot accept a connection: {error}");
                    }
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }

    fn evict(&self) {
        if self.connections.evict() {
            self.service.metrics.tcp_evictions.inc();
        }
    }
}
