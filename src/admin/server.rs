//! The side port's HTTP connections, which are bounded in number, size and time.

use std::cmp::Reverse;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_util::either::Either;

use crate::config::HttpSettings;
use crate::config::http::HttpCredentials;
use crate::net::listen_tcp;
use crate::util::share::{Party, Shares};

/// At this many connections, the oldest one of the address that has most is closed. So idle
/// connections cannot fail a liveness probe.
const MAX_CONNECTIONS: usize = 128;

/// How long a connection may last. It carries one request and its reply.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// How much longer a connection may last once its deadline is extended.
pub const LONG_TIMEOUT: Duration = Duration::from_secs(600);

const MAX_HEADERS: usize = 16 << 10;

/// When a connection is closed. A handler that moves a whole backup can put that off.
#[derive(Clone, Default)]
pub(super) struct ConnectionDeadline(Arc<AtomicBool>);

impl ConnectionDeadline {
    pub(super) fn extend(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Runs `connection` until it ends or the deadline has passed.
    async fn limit(self, connection: impl Future) {
        let mut connection = pin!(connection);
        if timeout(CONNECTION_TIMEOUT, &mut connection).await.is_err()
            && self.0.load(Ordering::Relaxed)
        {
            let _ = timeout(LONG_TIMEOUT, connection).await;
        }
    }
}

/// Binds the side port and serves `router` in a new task. Returns the bound address, and the task.
pub(super) async fn spawn(
    http: &HttpSettings,
    credentials: Arc<ArcSwap<HttpCredentials>>,
    router: Router,
) -> io::Result<(SocketAddr, JoinHandle<()>)> {
    let listener = listen_tcp(http.listen).and_then(TcpListener::from_std).map_err(|error| {
        io::Error::other(format!("cannot serve HTTP on {}: {error}", http.listen))
    })?;
    let address = listener.local_addr()?;
    let task = tokio::spawn(async move {
        let mut connections = Vec::<(Party, JoinHandle<_>)>::new();
        loop {
            let Ok((socket, client)) = listener.accept().await else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            connections.retain(|(_, connection)| !connection.is_finished());
            if connections.len() == MAX_CONNECTIONS {
                let shares = Shares::from_iter(connections.iter().map(|&(party, _)| party));
                let rank = |&index: &usize| {
                    (shares.eviction_rank(connections[index].0, MAX_CONNECTIONS), Reverse(index))
                };
                let evicted = (0..connections.len()).max_by_key(rank).unwrap_or_default();
                connections.remove(evicted).1.abort();
            }
            let tls = credentials.load().tls.clone();
            let deadline = ConnectionDeadline::default();
            let connection = serve(socket, client, tls, router.clone(), deadline.clone());
            let task = tokio::spawn(deadline.limit(connection));
            connections.push((Party::unverified_tcp(client), task));
        }
    });
    Ok((address, task))
}

async fn serve(
    socket: TcpStream,
    client: SocketAddr,
    tls: Option<Arc<ServerConfig>>,
    router: Router,
    deadline: ConnectionDeadline,
) -> Option<()> {
    let _ = socket.set_nodelay(true);
    let socket = match tls {
        Some(tls) => Either::Left(TlsAcceptor::from(tls).accept(socket).await.ok()?),
        None => Either::Right(socket),
    };
    let router = TowerToHyperService::new(router);
    // A layer that told the handlers of the connection would copy each route.
    let handle = service_fn(|mut request| {
        request.extensions_mut().insert(client);
        request.extensions_mut().insert(deadline.clone());
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).max_buf_size(MAX_HEADERS);
    builder.serve_connection(TokioIo::new(socket), handle).await.ok()
}
