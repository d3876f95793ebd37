//! A worker's sockets toward the server, and how they tell the server who the client is.
//!
//! Start at [`UpstreamSockets::send`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::{io, iter};

use socket2::{Domain, SockRef, Type};

use super::in_flight::UPSTREAM_SOCKETS;
use super::{BatchOrder, DatagramAddresses, sys};
use crate::config::{ClientAddress, Upstream};
use crate::proxy::{ServerPath, Transport};
use crate::upstream::client_address::{RequestEndpoints, mapped, tag_as_own, transparent_socket};
use crate::wire::{Frames, Header, Opcode};

/// The sockets from which one worker sends requests to `server`.
pub(super) struct UpstreamSockets {
    pub(super) server: ServerPath,
    pub(super) sockets: Vec<UdpSocket>,
    upstream: Upstream,
    dual_stack: bool,
}

impl UpstreamSockets {
    pub(super) fn open(server: ServerPath, upstream: &Upstream) -> io::Result<Self> {
        let client_address = upstream.client_address();
        let open = || {
            let socket = match client_address {
                ClientAddress::Transparent => {
                    let socket = transparent(Ipv6Addr::UNSPECIFIED.into())
                        .or_else(|_| transparent(Ipv4Addr::UNSPECIFIED.into()))?;
                    if upstream.intercept().is_some() {
                        let options = SockRef::from(&socket);
                        tag_as_own(&options)?;
                        sys::report_destination(&options, socket.local_addr()?.is_ipv6())?;
                        // Any datagram fits the loopback device.
                        #[cfg(target_os = "linux")]
                        super::linux::never_fragment(&options)?;
                    }
                    socket
                }
                _ => {
                    let socket = UdpSocket::bind(server.local())?;
                    socket.connect(server.address)?;
                    socket.set_nonblocking(true)?;
                    socket
                }
            };
            super::enlarge(&SockRef::from(&socket));
            io::Result::Ok(socket)
        };
        let sockets: Vec<_> =
            iter::repeat_with(open).take(UPSTREAM_SOCKETS).collect::<Result<_, _>>()?;
        Ok(Self {
            server,
            dual_stack: sockets[0].local_addr()?.is_ipv6(),
            sockets,
            upstream: upstream.clone(),
        })
    }

    /// Whether a datagram that came by `path` went from the server to the sender of a request.
    /// Only a transparent socket is not connected, and so hears from anyone.
    pub(super) fn is_reply(&self, path: DatagramAddresses, origin: RequestEndpoints) -> bool {
        if self.upstream.client_address() != ClientAddress::Transparent {
            return true;
        }
        let from_loopback = || path.remote.ip().to_canonical().is_loopback();
        path.remote.port() == self.server.address.port()
            && if self.upstream.intercept().is_some() {
                path.local == self.path(origin).local
            } else {
                from_loopback()
            }
    }

    /// Sends `frames` on the socket with the index `socket`, each for the client in `origins`.
    /// Returns how many could not be sent.
    pub(super) fn send(
        &self,
        sender: &mut sys::BatchSender,
        socket: usize,
        frames: &Frames,
        origins: impl Iterator<Item = RequestEndpoints>,
    ) -> u64 {
        let socket = &self.sockets[socket];
        let requests = frames.iter().zip(origins);
        let order = if frames.iter().any(is_update) { BatchOrder::Kept } else { BatchOrder::Any };
        match self.upstream.client_address() {
            ClientAddress::None => {
                sender.send(socket, order, frames.iter().zip(iter::repeat(None)))
            }
            ClientAddress::Transparent => sender.send(
                socket,
                order,
                requests.map(|(request, origin)| (request, Some(self.path(origin)))),
            ),
            ClientAddress::ProxyV2 | ClientAddress::ProxyV2Udp => {
                let mut bytes = Vec::new();
                let mut ends = vec![0];
                for (request, origin) in requests {
                    // Knot sends its answer to an UPDATE straight to the address in the header.
                    if self.upstream.client_address() == ClientAddress::ProxyV2
                        || !is_update(request)
                    {
                        origin.write_proxy_v2(Transport::Udp, &mut bytes);
                    }
                    bytes.extend(request);
                    ends.push(bytes.len());
                }
                sender.send(
                    socket,
                    order,
                    ends.windows(2).map(|ends| (&bytes[ends[0]..ends[1]], None)),
                )
            }
        }
    }

    /// The addresses of a transparent request, which goes from the client's address to the server.
    fn path(&self, origin: RequestEndpoints) -> DatagramAddresses {
        let spell =
            |address: IpAddr| if self.dual_stack { mapped(address).into() } else { address };
        let server = origin.server(self.server.address, &self.upstream);
        DatagramAddresses {
            remote: (spell(server.ip()), server.port()).into(),
            local: Some(spell(origin.client.ip())),
        }
    }
}

fn transparent(any: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(any, 0);
    let socket = transparent_socket(Domain::for_address(address), Type::DGRAM)?;
    if any.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(super) fn is_update(request: &[u8]) -> bool {
    Header::read(request).is_ok_and(|header| header.flags.opcode() == Opcode::UPDATE)
}
