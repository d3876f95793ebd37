//! Single questions of our own, for probes and the command line.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use super::ephemeral;
use crate::proxy::{Fault, Transport};
use crate::wire::{Flags, Frames, Head, MAX_MESSAGE, Message};

#[derive(Clone, Copy)]
pub struct Client {
    pub server: SocketAddr,
    pub transport: Transport,
    pub timeout: Duration,
}

impl Client {
    /// Sends the message in `request`, and returns what `accept` makes of the first reply that
    /// it takes. If it takes none in time, its last objection is the error.
    pub async fn ask<T>(
        &self,
        request: &Frames,
        mut accept: impl FnMut(&Message<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let asked = Head::read(request.first())?;
        let mut objection = None;
        let exchange = async {
            let mut socket = self.send(request).await?;
            let mut buffer = Vec::with_capacity(MAX_MESSAGE);
            loop {
                socket.receive(&mut buffer).await?;
                match Message::scan(&buffer).map_err(Fault::from).and_then(|reply| {
                    match answers(&reply.head, &asked) {
                        true => accept(&reply),
                        false => Err(Fault::Unexpected),
                    }
                }) {
                    Ok(accepted) => return io::Result::Ok(accepted),
                    Err(fault) => objection = Some(fault),
                }
            }
        };
        let fault = match tokio::time::timeout(self.timeout, exchange).await {
            Ok(Ok(accepted)) => return Ok(accepted),
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => Fault::Closed,
            Ok(Err(error)) => Fault::Unreachable(error.kind()),
            Err(_) => Fault::Timeout,
        };
        Err(objection.unwrap_or(fault))
    }

    async fn send(&self, request: &Frames) -> io::Result<Socket> {
        match self.transport {
            Transport::Udp => {
                let socket = UdpSocket::bind(ephemeral(self.server)).await?;
                socket.connect(self.server).await?;
                socket.send(request.first()).await?;
                Ok(Socket::Udp(socket))
            }
            Transport::Tcp => {
                let mut stream = TcpStream::connect(self.server).await?;
                stream.write_all(request.as_stream()).await?;
                Ok(Socket::Tcp(stream))
            }
        }
    }
}

fn answers(reply: &Head, asked: &Head) -> bool {
    reply.header.id == asked.header.id
        && reply.header.flags.has(Flags::QR)
        && (reply.question.is_none() || reply.question == asked.question)
}

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

impl Socket {
    async fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        buffer.clear();
        match self {
            Self::Udp(socket) => socket.recv_buf(buffer).await,
            Self::Tcp(stream) => {
                buffer.resize(stream.read_u16().await?.into(), 0);
                stream.read_exact(buffer).await
            }
        }
    }
}
