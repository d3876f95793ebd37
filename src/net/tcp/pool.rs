//! Upstream connections that are open and have nothing in flight.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use socket2::{Domain, Type};
use tokio::net::TcpStream;
use tokio_rustls::rustls::ClientConnection;

use super::socket::ByteStream;
use super::stream::MessageStream;
use crate::config::{ClientAddress, Upstream};
use crate::proxy::{ServerPath, Transport};
use crate::upstream::client_address::{RequestEndpoints, tag_as_own, transparent_socket};
use crate::upstream::dns_client::tcp_socket;
use crate::util::sync::lock;
use crate::wire::Frames;

/// How many idle connections are kept. Each counts toward the server's limit, which is 150 in BIND.
const MAX_IDLE: usize = 16;

/// How long an idle connection is kept. This is well under any server's own idle timeout, since an
/// UPDATE that crosses the server's close cannot be sent again.
const IDLE_TIME: Duration = Duration::from_secs(3);

/// The server that a connection leads to, and its client if the server is told of that.
#[derive(Clone, PartialEq)]
pub(super) struct PoolKey {
    pub(super) server: ServerPath,
    pub(super) origin: Option<RequestEndpoints>,
}

impl PoolKey {
    /// Starts to connect. A failure after that shows in the first read or write.
    /// `client_port` is the port of the client's own connection.
    pub(super) fn connect(
        &self,
        upstream: &Upstream,
        client_port: u16,
    ) -> io::Result<MessageStream> {
        let client_address = upstream.client_address();
        let (socket, address) = match self.origin {
            Some(origin) if client_address == ClientAddress::Transparent => {
                let address = origin.server(self.server.address, upstream);
                let bind = || {
                    let socket = transparent_socket(Domain::for_address(address), Type::STREAM)?;
                    if upstream.intercept().is_some() {
                        tag_as_own(&socket)?;
                    }
                    socket.bind(&SocketAddr::new(origin.client.ip().to_canonical(), 0).into())?;
                    io::Result::Ok(socket)
                };
                let mut socket = bind()?;
                // With the client's own port, a firewall would take the two connections for one.
                if socket.local_addr()?.as_socket().is_some_and(|ours| ours.port() == client_port) {
                    socket = bind()?;
                }
                (socket, address)
            }
            _ => (tcp_socket(&self.server)?, self.server.address),
        };
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let mut tls = None;
        if let Some(peer) = &self.server.tls {
            let session = ClientConnection::new(peer.client.config.clone(), peer.name.clone());
            tls = Some(Box::new(session.map_err(io::Error::other)?.into()));
        }
        let mut stream =
            MessageStream::new(ByteStream { tcp: TcpStream::from_std(socket.into())?, tls });
        if let Some(origin) = self.origin
            && client_address.has_header(Transport::Tcp)
        {
            stream.outgoing =
                Frames::with_preface(|preface| origin.write_proxy_v2(Transport::Tcp, preface));
        }
        Ok(stream)
    }
}

/// Keeps idle upstream connections for the next client that needs one.
#[derive(Default)]
pub(super) struct ConnectionPool {
    idle: Mutex<Vec<(PoolKey, MessageStream, Instant)>>,
}

impl ConnectionPool {
    /// The connection that was used last, if the server has not closed it.
    pub(super) fn take(&self, pool_key: &PoolKey) -> Option<MessageStream> {
        let mut idle = lock(&self.idle);
        loop {
            let index = idle.iter().rposition(|(other, ..)| other == pool_key)?;
            let (_, stream, _) = idle.remove(index);
            if stream.is_quiet() {
                return Some(stream);
            }
        }
    }

    pub(super) fn put(&self, pool_key: PoolKey, stream: MessageStream, now: Instant) {
        let mut idle = lock(&self.idle);
        if idle.len() == MAX_IDLE {
            idle.remove(0);
        }
        idle.push((pool_key, stream, now));
    }

    /// Closes connections as they reach [`IDLE_TIME`]. This never returns.
    pub(super) async fn close_idle(&self) {
        loop {
            tokio::time::sleep(IDLE_TIME / 3).await;
            lock(&self.idle).retain(|(.., since)| since.elapsed() < IDLE_TIME);
        }
    }
}
