//! Single questions of the proxy's own, as for probes and commands. Start at [`DnsClient::ask`].

use std::io;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::proxy::{ServerPath, Transport, UpstreamError};
use crate::upstream::client_address::{RequestEndpoints, tag_as_own};
use crate::upstream::tls;
use crate::wire::{Flags, Frames, Head, MAX_MESSAGE, Message};

/// The silence after which a datagram is sent again.
const RESEND: Duration = Duration::from_secs(1);

/// Asks one server one question at a time, each on a new socket.
#[derive(Clone)]
pub struct DnsClient {
    pub server: ServerPath,
    pub transport: Transport,
    pub timeout: Duration,
    /// Whether the server demands a PROXYv2 header.
    pub proxy_v2: bool,
    /// Whether the server's traffic may be intercepted, which these questions must not be.
    pub is_intercepted: bool,
}

impl DnsClient {
    pub fn new(server: impl Into<ServerPath>, transport: Transport, timeout: Duration) -> Self {
        Self { server: server.into(), transport, timeout, proxy_v2: false, is_intercepted: false }
    }

    /// Sends the message in `request`, and returns what `accept` makes of the first reply that it
    /// takes. If it takes none in time, the error says why the last reply was rejected.
    pub async fn ask<T, E: From<UpstreamError>>(
        &self,
        request: &Frames,
        mut accept: impl FnMut(&Message<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let asked = Head::read(request.first()).map_err(UpstreamError::from)?;
        let mut last_rejection = None;
        let exchange = async {
            let mut socket = self.send(request).await?;
            let mut buffer = Vec::with_capacity(MAX_MESSAGE);
            loop {
                socket.receive(&mut buffer).await?;
                let result = match Message::scan(&buffer) {
                    Ok(reply) if answers(&reply.head, &asked) => accept(&reply),
                    Ok(_) => Err(UpstreamError::Unexpected.into()),
                    Err(error) => Err(UpstreamError::from(error).into()),
                };
                match result {
                    Ok(accepted) => return io::Result::Ok(accepted),
                    Err(error) => last_rejection = Some(error),
                }
            }
        };
        let error = match timeout(self.timeout, exchange).await {
            Ok(Ok(accepted)) => return Ok(accepted),
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => UpstreamError::Closed,
            Ok(Err(error)) => {
                tls::server_error(&error).unwrap_or(UpstreamError::Unreachable(error.kind()))
            }
            Err(_) => UpstreamError::Timeout,
        };
        Err(last_rejection.unwrap_or(error.into()))
    }

    /// A command that lacks the privilege asks as any local client does.
    fn tag(&self, socket: &Socket) {
        if self.is_intercepted {
            let _ = tag_as_own(socket);
        }
    }

    async fn send(&self, request: &Frames) -> io::Result<ClientSocket> {
        let with_proxy_header = |client, message: &[u8]| {
            let mut bytes = Vec::new();
            if self.proxy_v2 {
                RequestEndpoints { client, local: self.server.address }
                    .write_proxy_v2(self.transport, &mut bytes);
            }
            bytes.extend(message);
            bytes
        };
        if self.transport == Transport::Udp && self.server.tls.is_none() {
            let socket = UdpSocket::bind(self.server.local()).await?;
            self.tag(&SockRef::from(&socket));
            socket.connect(self.server.address).await?;
            let datagram = with_proxy_header(socket.local_addr()?, request.first());
            socket.send(&datagram).await?;
            return Ok(ClientSocket::Udp(socket, datagram));
        }
        let socket = tcp_socket(&self.server)?;
        self.tag(&socket);
        let plain = TcpSocket::from_std_stream(socket.into()).connect(self.server.address).await?;
        let bytes = with_proxy_header(plain.local_addr()?, request.as_stream());
        let mut stream: Box<dyn Stream> = match &self.server.tls {
            Some(peer) => {
                let connector = TlsConnector::from(peer.client.config.clone());
                let stream = connector.connect(peer.name.clone(), plain).await?;
                tls::check_protocol(stream.get_ref().1)?;
                Box::new(stream)
            }
            None => Box::new(plain),
        };
        stream.write_all(&bytes).await?;
        stream.flush().await?;
        Ok(ClientSocket::Tcp(stream))
    }
}

fn answers(reply: &Head, asked: &Head) -> bool {
    reply.header.id == asked.header.id
        && reply.header.flags.has(Flags::QR)
        && (reply.question.is_none() || reply.question == asked.question)
}

enum ClientSocket {
    /// A connected socket, and the datagram to send again after a silence.
    Udp(UdpSocket, Vec<u8>),
    Tcp(Box<dyn Stream>),
}

/// A TCP connection, with or without TLS.
trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl ClientSocket {
    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        buffer.clear();
        match self {
            Self::Udp(socket, request) => loop {
                match timeout(RESEND, socket.recv_buf(buffer)).await {
                    Ok(received) => return received,
                    Err(_) => socket.send(request).await?,
                };
            },
            Self::Tcp(stream) => {
                buffer.resize(stream.read_u16().await?.into(), 0);
                stream.read_exact(buffer).await
            }
        }
    }
}

/// A non-blocking socket that is ready to connect to `server`.
pub fn tcp_socket(server: &ServerPath) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(server.address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    if server.source.is_some() {
        socket.bind(&server.local().into())?;
    }
    Ok(socket)
}
