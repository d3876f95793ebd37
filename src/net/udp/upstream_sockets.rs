//! A worker's sockets toward the server, and how they tell the server who the client is.
//!
//! Start at [`UpstreamSockets::send`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::{io, iter};

use socket2::{Domain, SockRef, Type};

use super::in_flight::{UPSTREAM_SOCKETS, UdpClient};
use super::send_queue::SendQueue;
use super::{BatchOrder, DatagramAddresses, sys};
use crate::config::{ClientAddress, Upstream};
use crate::net::is_update;
use crate::proxy::{ServerPath, Transport};
use crate::upstream::client_address::{RequestEndpoints, mapped, tag_as_own, transparent_socket};

/// The sockets from which one worker sends requests to `server`.
pub(super) struct UpstreamSockets {
    pub(super) server: ServerPath,
    pub(super) sockets: Vec<UdpSocket>,
    upstream: Upstream,
    dual_stack: bool,
}

impl UpstreamSockets {
    pub(super) fn open(server: ServerPath, upstream: &Upstream) -> io::Result<Self> {
        let open = || open_socket(&server, upstream);
        let sockets: Vec<_> =
            iter::repeat_with(open).take(UPSTREAM_SOCKETS).collect::<Result<_, _>>()?;
        let dual_stack = sockets[0].local_addr()?.is_ipv6();
        Ok(Self { server, sockets, upstream: upstream.clone(), dual_stack })
    }

    /// Whether a datagram that came by `path` went from the server to the sender of a request.
    /// Only a transparent socket is not connected, and so hears from anyone.
    pub(super) fn is_reply(&self, path: DatagramAddresses, origin: RequestEndpoints) -> bool {
        if self.upstream.client_address() != ClientAddress::Transparent {
            return true;
        }
        path.remote.port() == self.server.address.port()
            && if self.upstream.intercept().is_some() {
                path.local == self.path(origin).local
            } else {
                path.remote.ip().to_canonical().is_loopback()
            }
    }

    /// Sends `queue` on the socket with the index `socket`, and returns how many could not be sent.
    pub(super) fn send(
        &self,
        sender: &mut sys::BatchSender,
        socket: usize,
        queue: &SendQueue<UdpClient>,
    ) -> u64 {
        let socket = &self.sockets[socket];
        let SendQueue { frames, ends: clients } = queue;
        let order = if frames.iter().any(is_update) { BatchOrder::Kept } else { BatchOrder::Any };
        match self.upstream.client_address() {
            ClientAddress::None => {
                sender.send(socket, order, frames.iter().zip(iter::repeat(None)))
            }
            ClientAddress::Transparent => {
                let paths = clients.iter().map(|client| Some(self.path(client.origin)));
                sender.send(socket, order, frames.iter().zip(paths))
            }
            form @ (ClientAddress::ProxyV2 | ClientAddress::ProxyV2Udp) => {
                let mut bytes = Vec::new();
                let mut ends = vec![0];
                for (request, client) in frames.iter().zip(clients) {
                    // Knot sends its answer to an UPDATE straight to the address in the header.
                    if form == ClientAddress::ProxyV2 || !is_update(request) {
                        client.origin.write_proxy_v2(Transport::Udp, &mut bytes);
                    }
                    bytes.extend(request);
                    ends.push(bytes.len());
                }
                let datagrams = ends.windows(2).map(|ends| (&bytes[ends[0]..ends[1]], None));
                sender.send(socket, order, datagrams)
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

fn open_socket(server: &ServerPath, upstream: &Upstream) -> io::Result<UdpSocket> {
    let socket = if upstream.client_address() == ClientAddress::Transparent {
        transparent(Ipv6Addr::UNSPECIFIED.into())
            .or_else(|_| transparent(Ipv4Addr::UNSPECIFIED.into()))?
    } else {
        let socket = UdpSocket::bind(server.local())?;
        socket.connect(server.address)?;
        socket.set_nonblocking(true)?;
        socket
    };
    let options = SockRef::from(&socket);
    if upstream.intercept().is_some() {
        tag_as_own(&options)?;
        sys::report_destination(&options, socket.local_addr()?.is_ipv6())?;
        // Any datagram fits the loopback device.
        #[cfg(target_os = "linux")]
        super::linux::never_fragment(&options)?;
    }
    super::enlarge(&options);
    Ok(socket)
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
