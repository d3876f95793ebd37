//! What comes before the first request on a connection: a PROXYv2 header, and a TLS handshake.
//!
//! Start at [`Opening::complete`].

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::{self, ProtocolVersion, ServerConnection};

use super::TcpServer;
use super::socket::ByteStream;
use crate::config::ListenerKind;
use crate::net::slots::ConnectionState;
use crate::proxy::{DOT, Failure, Peer, TlsUse, Transport};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::tls;
use crate::util::time::Timestamp;
use crate::wire::{ProxyHeader, ProxyHeaderError};

/// How long a header may take, and then how long a handshake may.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that has been accepted, and what is known of its client so far.
pub(super) struct Opening {
    pub(super) socket: ByteStream,
    pub(super) peer: Peer,
    pub(super) ends: RequestEndpoints,
    pub(super) state: Arc<ConnectionState>,
}

impl Opening {
    pub(super) fn new(tcp: TcpStream, client: SocketAddr) -> Self {
        let peer = Peer::plain(client, Transport::Tcp);
        let ends = RequestEndpoints { client, local: tcp.local_addr().unwrap_or(client) };
        let state = ConnectionState::new(peer.party(), Instant::now());
        Self { socket: ByteStream { tcp, tls: None }, peer, ends, state }
    }

    /// Reads what `kind` says comes first. Returns `false` if the client has closed without sending
    /// anything, as a health check does.
    pub(super) async fn complete(
        &mut self,
        server: &TcpServer,
        kind: ListenerKind,
    ) -> Result<bool, Failure> {
        if kind.has_proxy_header {
            server.service.proxy.check_balancer(self.peer)?;
            let read = timeout(TIMEOUT, self.read_header()).await;
            let Some(header) = read.unwrap_or(Err(ProxyHeaderError::CutShort))? else {
                return Ok(false);
            };
            self.ends = self.ends.behind_balancer(header, server.service.upstream.client_address());
            self.peer.address = self.ends.client;
            self.state.set_party(self.peer.party());
        }
        if kind.is_tls {
            let result = timeout(TIMEOUT, self.handshake(server)).await;
            return result
                .unwrap_or_else(|_| Err(Failure::TlsHandshake("it took over 5 s".into())));
        }
        Ok(true)
    }

    /// Reads the header and not an octet more.
    async fn read_header(&mut self) -> Result<Option<ProxyHeader>, ProxyHeaderError> {
        let mut bytes = Vec::new();
        loop {
            let len = match ProxyHeader::read(&bytes) {
                Err(ProxyHeaderError::CutShort) => {
                    ProxyHeader::len_of(&bytes).unwrap_or(ProxyHeader::FIXED_LEN)
                }
                read => return read.map(Some),
            };
            let mut rest = (&mut self.socket.tcp).take((len - bytes.len()) as u64);
            if rest.read_buf(&mut bytes).await.unwrap_or(0) == 0 {
                return if bytes.is_empty() { Ok(None) } else { Err(ProxyHeaderError::CutShort) };
            }
        }
    }

    async fn handshake(&mut self, server: &TcpServer) -> Result<bool, Failure> {
        let TcpServer { service, handshakes, .. } = server;
        if self.socket.tcp.peek(&mut [0]).await.unwrap_or(0) == 0 {
            return Ok(false);
        }
        service.proxy.admit_handshake(self.peer, Timestamp::now())?;
        let limit = service.limits().tls_handshakes;
        if handshakes.len() >= limit {
            let excess = (handshakes.len() + 1).saturating_sub(limit);
            let closed = handshakes.evict(limit, excess, &self.state, Instant::now(), |_| true);
            service.metrics.tcp_evictions.inc_by(closed as u64);
        }
        let _slot = handshakes.enter(&self.state, Instant::now());

        let config = service.config.load().tls.as_ref().map(|tls| tls.config.clone());
        let config = config.ok_or(Failure::TlsHandshake("there is no certificate".into()))?;
        let session =
            ServerConnection::new(config).map_err(|error| failure(&tls::invalid(error)))?;
        self.socket.tls = Some(Box::new(session.into()));
        poll_fn(|cx| self.socket.poll_handshake(cx)).await.map_err(|error| failure(&error))?;

        self.peer.tls = self.socket.tls.as_ref().map(|session| {
            match (session.protocol_version(), session.alpn_protocol()) {
                (Some(ProtocolVersion::TLSv1_3), Some(DOT)) => TlsUse::Transfers,
                _ => TlsUse::Queries,
            }
        });
        service.metrics.tls_handshakes.inc();
        Ok(true)
    }
}

/// Puts a handshake's error into short, printable words, since those of rustls can quote the wire.
fn failure(error: &io::Error) -> Failure {
    let words = error.to_string().chars().take(200).filter(|c| matches!(c, ' '..='~')).collect();
    match tls::rustls_error(error) {
        Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented) => {
            Failure::TlsCertificate(words)
        }
        Some(&rustls::Error::AlertReceived(alert)) if tls::is_about_certificate(alert) => {
            Failure::TlsCertificate(words)
        }
        _ => Failure::TlsHandshake(words),
    }
}
