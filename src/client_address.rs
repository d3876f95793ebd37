//! Tells the server who the client is, in a PROXYv2 header or as the source address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::config::ClientAddress;
use crate::proxy::Transport;

/// Both ends of a client's request.
#[derive(Clone, Copy, PartialEq)]
pub struct RequestEndpoints {
    pub client: SocketAddr,
    /// The address that the client asked.
    pub local: SocketAddr,
}

impl RequestEndpoints {
    /// Leaves out the client's port where the server does not learn it, so that one connection
    /// to the server can serve the client's next connection too.
    pub fn as_seen_by_server(mut self, client_address: ClientAddress) -> Self {
        if client_address == ClientAddress::Transparent {
            self.client.set_port(0);
        }
        self
    }

    /// Appends a PROXYv2 header to `out` (section 2.2 of HAProxy's "The PROXY protocol").
    pub fn write_proxy_v2(self, transport: Transport, out: &mut Vec<u8>) {
        const SIGNATURE_AND_PROXY: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21";
        let protocol = match transport {
            Transport::Tcp => 1,
            Transport::Udp => 2,
        };
        out.extend(SIGNATURE_AND_PROXY);
        match [self.client, self.local].map(|end| end.ip().to_canonical()) {
            [IpAddr::V4(client), IpAddr::V4(local)] => {
                out.extend([0x10 | protocol, 0, 12]);
                out.extend([client, local].iter().flat_map(Ipv4Addr::octets));
            }
            ends => {
                out.extend([0x20 | protocol, 0, 36]);
                out.extend(ends.map(mapped).iter().flat_map(Ipv6Addr::octets));
            }
        }
        out.extend([self.client, self.local].iter().flat_map(|end| end.port().to_be_bytes()));
    }

    /// The server's address for a request that is sent from the client's address. An intercepted
    /// server gets the request at the address that was asked. Any other server is on loopback,
    /// whose address must be of the client's family.
    pub fn server(self, upstream: SocketAddr, intercepted: bool) -> SocketAddr {
        let asked = self.local.ip().to_canonical();
        if intercepted && !asked.is_loopback() {
            return (asked, upstream.port()).into();
        }
        match (self.client.ip().to_canonical(), upstream) {
            (IpAddr::V4(_), SocketAddr::V6(_)) => (Ipv4Addr::LOCALHOST, upstream.port()).into(),
            (IpAddr::V6(_), SocketAddr::V4(_)) => (Ipv6Addr::LOCALHOST, upstream.port()).into(),
            _ => upstream,
        }
    }
}

/// Returns `address` as a dual-stack socket spells it, with IPv4 mapped into IPv6.
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// A socket that may send from any address.
pub fn transparent_socket(domain: Domain, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(domain, kind, None)?;
    socket.set_nonblocking(true)?;
    // The option is one flag for both families.
    #[cfg(target_os = "linux")]
    let allowed = socket.set_ip_transparent_v4(true);
    #[cfg(not(target_os = "linux"))]
    let allowed = io::Result::<()>::Err(io::ErrorKind::Unsupported.into());
    allowed.map(|()| socket).map_err(|error| {
        io::Error::other(format!(
            "upstream.client_address \"transparent\" needs Linux and NET_ADMIN: {error}"
        ))
    })
}
